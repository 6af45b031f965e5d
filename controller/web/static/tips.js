// Shows the figures for the part of a chart that is pointed at or touched.

import { moment } from "./times.js";

const tip = document.getElementById("tip");

function show(event) {
  const { tip: text, at } = event.target.dataset ?? {};
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = at ? `${moment(at)}\n${text}` : text;
  tip.style.left = "0"; // at the right edge it would wrap, and measure too narrow
  const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
  tip.style.left = `${Math.max(8, Math.min(event.clientX - tip.offsetWidth / 2, room))}px`;
  tip.style.top = `${Math.max(8, event.clientY - tip.offsetHeight - 14)}px`;
}

addEventListener("pointermove", show);
addEventListener("pointerdown", show);
addEventListener("scroll", () => (tip.hidden = true));
