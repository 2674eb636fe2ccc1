import { init } from "../vendor/redoc.js";

init("openapi.json", { disableTelemetry: true }, document.getElementById("reference"));
