const LAYER_NAMES = { frame: "Frame", source: "Source", adapted: "Adapted", truth: "Truth", changes: "Changes" };
const PLAY_MILLISECONDS = 350;

function startScrubber({ runs, pictures }, section) {
  const find = (selector) => section.querySelector(selector);
  const [stage, wipe, position, picker, play] = [".stage", "#wipe", "#position", "#run", "#play"].map(find);
  let run = null;
  let timer = null;

  function show() {
    const still = run.stills[position.valueAsNumber];
    for (const side of ["left", "right"]) {
      const layer = find(`#${side}`).value;
      const present = layer in still.layers;
      const overlay = find(`.side.${side} .layer`);
      find(`.side.${side} .frame`).src = pictures[still.layers.frame];
      overlay.hidden = !present || layer === "frame";
      if (present) overlay.src = pictures[still.layers[layer]];
      find(`.side.${side}`).classList.toggle("changes", present && layer === "changes");
      const name = layer === "adapted" ? run.label : LAYER_NAMES[layer];
      find(`.tag.${side}`).textContent = present ? name : `${name}: none for this frame`;
    }
    stage.style.setProperty("--opacity", find("#opacity").valueAsNumber / 100);
    find("#still-name").textContent = still.name;
    find("#still-index").textContent = `frame ${whole(still.index)}`;
    position.setAttribute("aria-valuetext", still.name);
    const share = ([word, value]) =>
      html("span", { class: "name" }, html("i", { class: `swatch ${word}` }), `${word} ${value?.toFixed(1)} %`);
    find("#still-shares").replaceChildren(...Object.entries(still.shares).map(share));
  }

  function pickRun() {
    const index = run?.stills[position.valueAsNumber].index;
    run = runs[picker.selectedIndex];
    position.max = run.stills.length - 1;
    // The page opens on the last frame, where adaptation has had longest to act.
    position.value = index === undefined ? position.max : nearest(run.stills.map((still) => still.index), index);
    const layers = Object.keys(LAYER_NAMES).filter((layer) => run.stills.some((still) => layer in still.layers));
    for (const [side, usual] of [["left", "source"], ["right", "adapted"]]) {
      const select = find(`#${side}`);
      const chosen = [select.value, usual, "frame"].find((layer) => layers.includes(layer));
      select.replaceChildren(...layers.map((layer) => new Option(LAYER_NAMES[layer], layer)));
      select.value = chosen;
    }
    find(".legend").replaceChildren(...run.legend.map(([name, colour]) => html("li", {}, marker("swatch", colour), name)));
    show();
  }

  function advance() {
    position.value = (position.valueAsNumber + 1) % run.stills.length;
    show();
  }

  picker.append(...runs.map((each) => new Option(each.label)));
  picker.parentElement.hidden = runs.length === 1;
  picker.onchange = pickRun;
  for (const control of ["#position", "#left", "#right", "#opacity"]) find(control).oninput = show;
  play.onclick = () => {
    timer = timer ? clearInterval(timer) : setInterval(advance, PLAY_MILLISECONDS);
    play.textContent = timer ? "Pause" : "Play";
  };
  // The hidden slider serves the keyboard. Phones move a slider only by its thumb, so the pointer is handled here.
  wipe.oninput = () => stage.style.setProperty("--wipe", `${wipe.value}%`);
  stage.onpointerdown = stage.onpointermove = (event) => {
    if (!(event.buttons & 1)) return;
    stage.setPointerCapture(event.pointerId);
    const box = stage.getBoundingClientRect();
    wipe.value = (100 * (event.clientX - box.left)) / box.width;
    wipe.oninput();
  };
  stage.ondragstart = () => false;
  pickRun();
}
