// Runs in MLflow's page under `orchestrate ui`. Above the table of runs it shows the latest run's progress and answer.
// Until the user first clicks or types, it also takes the table to that run, and reloads it when its columns change.
(() => {
  const POLL_MILLISECONDS = 1500;
  const COLOURS = { RUNNING: "#2272b4", FINISHED: "#277c43", FAILED: "#c82d4c", KILLED: "#be501e" };

  const panel = document.createElement("details");
  panel.id = "latest-run";
  panel.open = true;
  panel.hidden = true;
  panel.innerHTML = "<summary><b></b> <span></span> <progress hidden></progress></summary><pre></pre>";
  const [name, status, bar, text] = ["b", "span", "progress", "pre"].map((tag) => panel.querySelector(tag));
  const style = document.createElement("style");
  style.textContent = `
    body { display: flex; flex-direction: column; height: 100vh; }
    #root { flex: 1; min-height: 0; height: auto; }
    #latest-run { flex: none; padding: 8px 16px; border-bottom: 1px solid #8886; font: 14px/1.4 system-ui, sans-serif; }
    #latest-run summary { display: list-item; cursor: pointer; }
    #latest-run span { margin: 0 8px; padding: 1px 8px; border-radius: 4px; color: white; font-size: 12px; }
    #latest-run progress { width: 240px; vertical-align: middle; }
    #latest-run pre { max-height: 40vh; overflow: auto; margin: 6px 0 0; font-size: 12px; white-space: pre-wrap; }`;
  document.head.append(style);
  document.body.prepend(panel);

  // MLflow otherwise opens its assistant over a quarter of the first screen. Its button stays.
  localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");

  let isLeftAlone = true;
  for (const kind of ["pointerdown", "keydown"]) {
    addEventListener(kind, (event) => (isLeftAlone &&= panel.contains(event.target)), true);
  }

  const isOnTable = () => /^#\/experiments\/\d+\/runs(\?|$)/.test(location.hash);
  const experimentOf = (address) => address.match(/experiments\/(\d+)/)?.[1];
  // A link to any other view is the user's own choice.
  const isFollowing = isOnTable() && (experimentOf(location.hash) === "0" || location.hash.includes("Key=latest"));

  function write(element, words) {
    if (element.textContent !== words) element.textContent = words; // Writing would undo a selection.
  }

  function draw(run) {
    panel.hidden = !isOnTable();
    write(name, run.name ?? "Waiting for a run");
    write(status, run.status ?? "");
    status.style.background = COLOURS[run.status] ?? "none";
    bar.hidden = run.status !== "RUNNING";
    if (run.progress == null) bar.removeAttribute("value");
    else bar.value = run.progress;
    const description = run.description ?? "Start one with `orchestrate run`, and it appears here.";
    write(text, description.replace(/^```\n?/gm, "").replace(/(in|Results:) `(.*?)`/g, "$1 $2"));
  }

  let shown; // what the table was loaded for

  function follow(run) {
    const state = JSON.stringify([run.page, run.id, run.status, run.view]);
    const isStale = shown ? shown !== state : experimentOf(run.page) !== experimentOf(location.hash);
    shown = state;
    if (isStale && isFollowing && isLeftAlone) {
      history.replaceState(null, "", run.page);
      location.reload();
    }
  }

  async function poll() {
    try {
      const run = await (await fetch("/orchestrator/latest")).json();
      draw(run);
      follow(run);
    } catch {
      // The server is stopped or the store is busy. The panel keeps what it has.
    }
    setTimeout(poll, POLL_MILLISECONDS);
  }
  poll();
})();
