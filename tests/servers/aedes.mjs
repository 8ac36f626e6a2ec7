// Aedes on loopback. The one argument is JSON: its port, and the limits that it enforces.
// A client that breaks a limit is cut off, and the output says which limit it was.
import { readFileSync } from "node:fs";
import net from "node:net";
import tls from "node:tls";
import { Aedes } from "aedes";

const limits = JSON.parse(process.argv[2]);

function broke(limit, client) {
  console.log(`broke ${limit}: ${client.id}`);
  return new Error(limit);
}

const isTooDeep = (topic) => topic.split("/").length > (limits.levels ?? Infinity);

function checkConnect(client, packet, done) {
  client.asked = packet;
  const noWill = limits.will === false && packet.will;
  done(noWill ? broke("will", client) : null, !noWill);
}

function checkLogin(client, _username, _password, done) {
  const refuse = (limit, returnCode) => done(Object.assign(broke(limit, client), { returnCode }));
  if (!new RegExp(limits.client_ids ?? "").test(client.id)) return refuse("client_ids", 2);
  if (client.asked.keepalive < (limits.keepalive_s ?? 0)) return refuse("keepalive_s", 5);
  done(null, true);
}

function checkPublish(client, packet, done) {
  if (!client) return done(null);
  const now = performance.now();
  client.recent = [...(limits.rate ? client.recent ?? [] : []), now].filter((at) => at > now - 1000);
  client.inFlight = (client.inFlight ?? 0) + 1;
  const broken = Object.entries({
    levels: isTooDeep(packet.topic),
    message_bytes: packet.payload.length > (limits.message_bytes ?? Infinity),
    rate: client.recent.length > (limits.rate ?? Infinity),
    in_flight: client.inFlight > (limits.in_flight ?? Infinity),
    denied: limits.denied && new RegExp(readFileSync(limits.denied, "utf8")).test(packet.topic),
  }).find(([, isBroken]) => isBroken);
  if (broken) return done(broke(broken[0], client));
  const confirm = () => {
    client.inFlight--;
    done(null);
  };
  // A distant server is slow to confirm, and only then does a window fill.
  if (limits.in_flight) setTimeout(confirm, 10);
  else confirm();
}

const broker = await Aedes.createBroker({
  preConnect: checkConnect,
  authenticate: checkLogin,
  authorizePublish: checkPublish,
  authorizeSubscribe: (_client, wanted, done) => done(null, isTooDeep(wanted.topic) ? null : wanted),
});

function handle(socket) {
  if (limits.alpn && socket.alpnProtocol !== limits.alpn) return socket.destroy();
  broker.handle(socket);
}

const secure = limits.alpn && {
  cert: readFileSync(limits.cert_file),
  key: readFileSync(limits.key_file),
  ALPNProtocols: [limits.alpn],
};
const server = secure ? tls.createServer(secure, handle) : net.createServer({ noDelay: true }, handle);
server.listen(limits.port, "127.0.0.1", () => console.log("listening"));
