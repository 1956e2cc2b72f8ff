// Light or dark: the system's choice until the button is used. Canvases read their colours from here.

const STORED = "kpi-sidecar-theme";
const systemDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const resolved = new Map();

export function colour(name, opacity = 1) {
  if (!resolved.has(name)) {
    const probe = document.body.appendChild(document.createElement("span"));
    probe.style.color = `var(--${name})`;
    resolved.set(name, getComputedStyle(probe).color.match(/[\d.]+/g).slice(0, 3).join());
    probe.remove();
  }
  return `rgba(${resolved.get(name)},${opacity})`;
}

function apply() {
  root.dataset.theme = localStorage.getItem(STORED) ?? (systemDark.matches ? "dark" : "light");
  resolved.clear();
  dispatchEvent(new Event("themechange"));
}

export function startTheme(button) {
  button.addEventListener("click", () => {
    const wanted = root.dataset.theme === "dark" ? "light" : "dark";
    if ((wanted === "dark") === systemDark.matches) localStorage.removeItem(STORED);
    else localStorage.setItem(STORED, wanted);
    apply();
  });
  systemDark.addEventListener("change", apply);
  apply();
}
