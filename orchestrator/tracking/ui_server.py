"""The process behind `orchestrate ui`: MLflow's own server, with a panel that follows the latest run.

MLflow's page reads its columns once, and knows nothing of an experiment that begins after it was opened. So its index
page is served with `follow.js`, which asks `/orchestrator/latest` what to show. The store comes in the environment,
since other users could read a password in the arguments.
"""

import math
import os
import sys
from pathlib import Path
from typing import Any

from orchestrator.common.credentials import scrubbed
from orchestrator.tracking.protocol import LOGGED_TAG, NOTE_TAG, PARENT, PLACE_TAG, SQLITE, VIEW_TAG, is_local
from orchestrator.tracking.sync import open_client
from orchestrator.tracking.tracker import runs_page
from orchestrator.tracking.ui import LATEST_PATH, STORE_VARIABLE


def latest_run(client: Any) -> dict[str, Any]:
    """The parent that was last started, resumed or tracked. Without one there is only a `page`."""
    experiments = {each.experiment_id: each for each in client.search_experiments()}
    order = [f"tags.`{LOGGED_TAG}` DESC", "attributes.start_time DESC"]
    query = f"tags.`{PLACE_TAG}` = '{PARENT}'"
    found = experiments and client.search_runs(list(experiments), query, max_results=1, order_by=order)
    if not found:
        return {"page": runs_page("", "0", has_view=False)}
    (run,) = found
    view = experiments[run.info.experiment_id].tags.get(VIEW_TAG)
    progress = run.data.metrics.get("progress", math.nan)
    return {
        "page": runs_page("", run.info.experiment_id, has_view=view is not None),
        "view": view,
        "id": run.info.run_id,
        "name": run.info.run_name,
        "status": run.info.status,
        "progress": progress if math.isfinite(progress) else None,
        "description": run.data.tags.get(NOTE_TAG, ""),
    }


def _application(uri: str) -> Any:
    """What `mlflow server` would serve, and our two routes. That command has no option to add any."""
    from mlflow import MlflowClient
    from mlflow.server import constants

    if is_local(uri) and not os.path.lexists(uri.removeprefix(SQLITE)):
        open_client(uri, os.getcwd())  # It creates a missing store, safely beside a run that does the same.
    client = MlflowClient(uri)
    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = uri
    os.environ[constants.REGISTRY_STORE_URI_ENV_VAR] = uri
    os.environ[constants.SERVE_ARTIFACTS_ENV_VAR] = "true"
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = "mlflow-artifacts:/"
    os.environ[constants.ARTIFACTS_DESTINATION_ENV_VAR] = "./mlartifacts"

    from mlflow import server
    from mlflow.server.fastapi_app import app
    from mlflow.server.handlers import initialize_backend_stores
    from starlette.responses import HTMLResponse, JSONResponse
    from starlette.routing import Route

    initialize_backend_stores(uri, uri, os.environ[constants.ARTIFACT_ROOT_ENV_VAR])
    script = Path(__file__).with_name("follow.js").read_text(encoding="utf-8")
    index = Path(server.app.static_folder, "index.html").read_text(encoding="utf-8")
    index = index.replace("</body>", f"<script>{script}</script></body>")
    # They go first, since MLflow's last route takes every path. Its checks of the host and origin apply to them too.
    app.router.routes[:0] = [
        Route("/", lambda _: HTMLResponse(index)),
        Route(LATEST_PATH, lambda _: JSONResponse(latest_run(client))),
    ]
    return app


def main() -> None:
    """Serves on the loopback interface, at the port that is the one argument."""
    import uvicorn

    uri = os.environ.pop(STORE_VARIABLE)
    try:
        application = _application(uri)
    except Exception as error:
        sys.exit(scrubbed(f"MLflow cannot open the store: {error}", uri))
    uvicorn.run(application, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")


if __name__ == "__main__":
    main()
