"""The routes of modules: their `registry` and `runs`; and `uploads`, `callbacks` and `fetch`."""
