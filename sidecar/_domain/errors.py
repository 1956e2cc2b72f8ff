"""The base of every error that is meant for the user."""


class SidecarError(Exception):
    """A fault whose message names the file, key or KPI and the cure. Shown without a traceback."""
