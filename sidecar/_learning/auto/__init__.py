"""`method: auto`: what labels change in the starter model."""
