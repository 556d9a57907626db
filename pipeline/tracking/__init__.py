"""The record of every run in MLflow. This is the only package that imports MLflow.

To write, a workflow describes its runs as the plain data of `schema.py`, with the help of `studies.py`,
`comparisons.py`, `summaries.py`, `entries.py` and `models.py`. `recorder.py` takes that data in the background to
`client.py`, which adds whatever MLflow lacks. Those two modules explain how.

To read, `history` and `api.load` use `reading.py` and `listing.py`, and `ui` adds `viewing.py` and `server.py`.
"""

import os

# MLflow reads these when it is imported or used. A value that the user has set stays.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "CRITICAL")  # its errors are raised as well as logged
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")  # the address may hold a password
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
# By default MLflow spends minutes on a server or database that has gone away.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "1")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
