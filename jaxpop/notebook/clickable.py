"""A picture that reports clicks, with a ring on it. It needs no interactive Matplotlib backend."""

import anywidget
import traitlets


class Clickable(anywidget.AnyWidget):
    """Places are shares of the picture, from its lower left. A click sends its place."""

    source = traitlets.Unicode().tag(sync=True)
    ring = traitlets.List([0.5, 0.5]).tag(sync=True)

    _esm = """
    function render({ model, el }) {
      el.innerHTML = `<div style="position: relative; display: inline-block; line-height: 0">
        <img alt="the zone map" style="cursor: crosshair; max-width: 100%">
        <div style="position: absolute; width: 12px; height: 12px; border: 2px solid black;
          outline: 1px solid white; border-radius: 50%; transform: translate(-50%, 50%);
          pointer-events: none"></div></div>`;
      const [picture, ring] = el.firstChild.children;
      const show = () => {
        picture.src = model.get("source");
        [ring.style.left, ring.style.bottom] = model.get("ring").map((share) => `${100 * share}%`);
      };
      picture.onclick = ({ clientX, clientY }) => {
        const box = picture.getBoundingClientRect();
        model.send([(clientX - box.left) / box.width, (box.bottom - clientY) / box.height]);
      };
      model.on("change:source", show);
      model.on("change:ring", show);
      show();
    }
    export default { render };
    """
