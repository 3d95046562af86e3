// Browsers start no worker from a file: address, but they do from a blob.
// offline.py writes the theme's search worker as a string for that.
if (location.protocol === "file:") {
  const address = new URL("../search/worker_source.js", document.currentScript.src);
  document.write(`<script src="${address}"><\/script>`); // Blocks, so it is there before the theme.
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(new Blob([searchWorkerSource], { type: "text/javascript" })));
    }
  };
}
