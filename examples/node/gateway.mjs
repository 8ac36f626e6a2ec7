// Takes a lease and releases it: npm install && node gateway.mjs [mqtt://host:port]
import { randomUUID } from "node:crypto";
import mqtt from "mqtt";

const [region, gateway] = ["plant", "scanner-1"];
const client = await mqtt.connectAsync(process.argv[2] ?? "mqtt://127.0.0.1:1883", {}, false);
await client.subscribeAsync(`fog/${region}/decisions/${gateway}`, { qos: 1 });

const waiting = new Map();
client.on("message", (_topic, payload) => {
  const answer = JSON.parse(payload);
  // "overloaded" is no decision, so the next repeat asks again.
  if (answer.reason !== "overloaded") waiting.get(answer.request_id)?.(answer);
});

const send = (message) =>
  client.publishAsync(`fog/${region}/requests/${gateway}`, JSON.stringify(message), { qos: 1 });

// Repeats a message under one id, which is safe: the broker decides each id once.
async function call(fields) {
  const message = { request_id: randomUUID(), ...fields };
  try {
    for (let tries = 0; tries < 10; tries++) {
      const answer = await new Promise((resolve, reject) => {
        waiting.set(message.request_id, resolve);
        setTimeout(resolve, 1000).unref();
        send(message).catch(reject);
      });
      if (answer) return answer;
    }
  } finally {
    waiting.delete(message.request_id);
  }
  if (message.type === "allocate") await send({ type: "cancel", request_id: message.request_id });
  throw new Error(`no answer to ${message.type}`);
}

try {
  const answer = await call({ type: "allocate", deadline_ms: 1 });
  if (answer.type === "granted") {
    console.log(`${answer.node}/${answer.vmi} for ${answer.price.toFixed(2)}`);
    // Work goes here. Send "renew" well before answer.expires_at if it takes that long.
    console.log((await call({ type: "release", lease_id: answer.lease_id })).type);
  } else {
    console.log(answer.reason ?? answer.message);
  }
} finally {
  await client.endAsync();
}
