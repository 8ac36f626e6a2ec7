// Keeps a lease and sends it a job each second, until Ctrl-C or SIGTERM:
//   npm install && node gateway.mjs [mqtt://host:port] [--deadline-ms 80] [--zone Z] [--service S]
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Gateway } from "./fogbroker.mjs";

const text = (fallback) => ({ type: "string", ...(fallback && { default: fallback }) });
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    region: text("plant"),
    name: text("scanner-1"),
    "deadline-ms": text("1"),
    "every-ms": text("1000"),
    zone: text(),
    service: text(),
  },
});

const gateway = await Gateway.connect(positionals[0] ?? "mqtt://127.0.0.1:1883", {
  region: flags.region,
  name: flags.name,
  prefix: process.env.FOGBROKER_TOPIC_PREFIX || undefined,
  username: process.env.FOGBROKER_MQTT_USERNAME,
  password: process.env.FOGBROKER_MQTT_PASSWORD,
});
gateway.on("warning", (error) => console.error(error.message));

// An earlier run that crashed has left its leases, and they are still being paid for.
for (const { lease_id } of (await gateway.call({ type: "list" })).leases) {
  await gateway.call({ type: "release", lease_id });
}

const { zone, service } = flags;
const kept = gateway.keep({ deadline_ms: Number(flags["deadline-ms"]), zone, service });
kept.on("lease", (lease) => console.log(`${lease.node}/${lease.vmi} for ${lease.price.toFixed(2)}`));
kept.on("trouble", (trouble) => console.error(trouble));

// Your own work goes here.
async function sendJob(lease) {
  if (!lease.address) return;
  try {
    const headers = { Authorization: `Bearer ${lease.lease_id}` };
    const response = await fetch(lease.address, { headers, signal: AbortSignal.timeout(2000) });
    await response.arrayBuffer();
  } catch (error) {
    console.error(`a job was lost: ${error.message}`);
    kept.replace(lease);
  }
}

const stop = new AbortController();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop.abort());
const stopped = new Promise((resolve) => stop.signal.addEventListener("abort", resolve));

async function work() {
  for (;;) {
    await kept.use(sendJob);
    await sleep(Number(flags["every-ms"]), undefined, { signal: stop.signal });
  }
}

try {
  await Promise.race([work(), stopped]);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  await kept.close();
  await gateway.close();
}
