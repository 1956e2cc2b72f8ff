// Calls the JSON API, and asks for the token when the sidecar wants one.

const STORED = "kpi-sidecar-token";
const byId = (id) => document.getElementById(id);
const token = () => sessionStorage.getItem(STORED) ?? localStorage.getItem(STORED);

let asking = null;
let declined = false; // polling must not open the dialog again and again

export const get = (path, query = {}) => call("GET", `${path}?${queryString(query)}`);
export const post = (path, body) => call("POST", path, body);
export const remove = (path) => call("DELETE", path);

/** An array repeats its name; null and undefined are left out. */
export function queryString(query) {
  const pairs = Object.entries(query).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  return new URLSearchParams(pairs.filter(([, value]) => value != null)).toString();
}

async function call(method, path, body) {
  const sent = token();
  const headers = { "Content-Type": "application/json", ...(sent && { Authorization: `Bearer ${sent}` }) };
  const response = await fetch(`api/v1/${path}`, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("the sidecar does not answer");
  });
  if (response.status === 401) {
    const mayAsk = method !== "GET" || !declined;
    if (token() !== sent || (mayAsk && (await askForToken(Boolean(sent))))) return call(method, path, body);
    throw Object.assign(new Error("this needs the token"), { needsToken: true });
  }
  const reply = await response.json().catch(() => null);
  if (!response.ok || !reply) throw new Error(reply?.error ?? `the sidecar answered ${response.status}`);
  return reply;
}

/** Resolves to whether a token was entered. Calls that need it at the same time share one dialog. */
export function askForToken(refused = false) {
  asking ??= new Promise((resolve) => {
    const dialog = byId("token-dialog");
    byId("token-refused").hidden = !refused;
    dialog.returnValue = "cancel";
    dialog.addEventListener("close", () => resolve(keepToken(dialog.returnValue)), { once: true });
    dialog.showModal();
  });
  return asking;
}

function keepToken(choice) {
  const entered = choice === "use" && byId("token-input").value.trim();
  byId("token-input").value = "";
  if (entered || choice === "forget") for (const storage of [localStorage, sessionStorage]) storage.removeItem(STORED);
  if (entered) (byId("token-remember").checked ? localStorage : sessionStorage).setItem(STORED, entered);
  asking = null;
  declined = !entered;
  return Boolean(entered);
}
