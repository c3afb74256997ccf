"""What the live page has drawn."""

_COUNT = """name => {
  const probe = new OffscreenCanvas(1, 1).getContext("2d"), canvas = document.querySelector("canvas");
  probe.fillStyle = getComputedStyle(document.documentElement).getPropertyValue(name);
  probe.fillRect(0, 0, 1, 1);
  const [wanted] = new Uint32Array(probe.getImageData(0, 0, 1, 1).data.buffer);
  const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  return new Uint32Array(pixels.buffer).filter((pixel) => pixel === wanted).length;
}"""


def painted(page, colour):
    """How many pixels of the first chart have exactly this colour of the style sheet."""
    return page.evaluate(_COUNT, colour)
