// Turns a mouse, a pen or fingers on an element into taps, drags and zooms. Positions are pixels from its left edge.

const TAP_PIXELS = 5;

/**
 * `on.drag(x, secondary)` begins a drag and returns `{move(x), end(x), cancel()}`.
 * `on.tap(x)` and `on.zoom(factor, x)` are optional; a factor above 1 shows more time.
 */
export function watchGestures(element, on) {
  const pointers = new Map();
  let press = null;
  const position = (event) => event.clientX - element.getBoundingClientRect().left;
  const cancel = () => {
    press?.drag?.cancel?.();
    press = null;
  };

  element.addEventListener("contextmenu", (event) => event.preventDefault());
  element.addEventListener("pointerdown", (event) => {
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, position(event));
    cancel();
    if (pointers.size === 1 && event.button !== 1) press = { x: position(event), secondary: event.button === 2 };
  });
  element.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const [before, x] = [[...pointers.values()], position(event)];
    const after = [...pointers.set(event.pointerId, x).values()];
    if (pointers.size === 2) on.zoom?.(spread(before) / spread(after), (after[0] + after[1]) / 2);
    if (press && Math.abs(x - press.x) > TAP_PIXELS) press.drag ??= on.drag(press.x, press.secondary);
    press?.drag?.move(x);
  });
  element.addEventListener("pointerup", (event) => {
    pointers.delete(event.pointerId);
    if (press?.drag) press.drag.end?.(position(event));
    else if (press && !press.secondary) on.tap?.(press.x);
    press = null;
  });
  element.addEventListener("pointercancel", (event) => {
    pointers.delete(event.pointerId);
    cancel();
  });
  // A plain wheel scrolls the page. A touchpad's pinch arrives as a wheel with Ctrl.
  element.addEventListener("wheel", (event) => {
    if (!on.zoom || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    on.zoom(Math.exp(Math.max(-50, Math.min(50, event.deltaY)) / 150), position(event));
  }, { passive: false });
}

const spread = ([a, b]) => Math.max(30, Math.abs(a - b));
