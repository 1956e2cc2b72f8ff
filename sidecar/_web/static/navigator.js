// The whole history in a strip, with a window that says, and sets, what the chart shows.

import { el } from "./dom.js";
import { date } from "./format.js";
import { watchGestures } from "./gestures.js";
import { Sparkline } from "./sparkline.js";

export class Navigator {
  #sparkline = new Sparkline();
  #window = el("div.window");
  #since = el("span.since");
  element = el("div.navigator", { title: "All stored history: click or drag to move there" }, this.#sparkline.element, this.#window, this.#since);
  #history = null;

  constructor(onCentre) {
    const centre = (x) => {
      const history = this.#history;
      if (history) onCentre(history.start + (x / this.element.clientWidth) * (history.end - history.start));
    };
    watchGestures(this.element, { tap: centre, drag: () => ({ move: centre }) });
  }

  show(whole, labels) {
    this.#history = whole.history;
    this.#since.textContent = date(whole.history.start);
    const marks = [
      ...labels.map((label) => ({ ...label, colour: label.kind })),
      ...whole.flags.map((flag) => ({ ...flag, colour: "bad", below: true })),
    ];
    this.#sparkline.show(whole, whole.history, { marks, line: "strip" });
  }

  frame(range) {
    if (!this.#history) return;
    const { start, end } = this.#history;
    const share = (time) => 100 * Math.min(1, Math.max(0, (time - start) / (end - start || 1)));
    this.#window.style.right = `${100 - share(range.end)}%`;
    this.#window.style.width = `${share(range.end) - share(range.start)}%`;
  }

  close() {
    this.#sparkline.close();
  }
}
