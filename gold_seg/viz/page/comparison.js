"use strict";

// A figure of the table opens its regression, with whatever that is folded into.
for (const link of document.querySelectorAll("a[href^='#worse-']")) {
  link.addEventListener("click", () => {
    for (let node = document.querySelector(link.hash); node; node = node.parentElement.closest("details")) node.open = true;
  });
}

const enlarged = document.getElementById("enlarged");
let pictures = [], place = 0;

// The arrows then go through the pictures of the same frame, so that they can be flipped between.
function enlarge(step) {
  place = (place + step + pictures.length) % pictures.length;
  enlarged.querySelector("img").src = pictures[place].src;
  enlarged.querySelector("b").textContent = pictures[place].alt;
}

for (const button of document.querySelectorAll("button.picture")) {
  button.addEventListener("click", () => {
    pictures = [...button.closest(".views, .crops").querySelectorAll("img")];
    place = pictures.indexOf(button.querySelector("img"));
    enlarge(0);
    enlarged.showModal();
  });
}
enlarged.addEventListener("click", () => enlarged.close());
document.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step && enlarged.open) enlarge(step);
});

let folded = [];
window.addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const each of folded) each.open = true;
});
window.addEventListener("afterprint", () => {
  for (const each of folded) each.open = false;
});
