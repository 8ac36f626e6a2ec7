// A fogbroker client on MQTT.js, to copy into your own project. gateway.mjs shows its use.
import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import mqtt from "mqtt";

const AVOID_MS = 60_000; // A node on which a lease has failed is passed over for this long.
const SETTLE_MS = 30_000; // After a move for speed, a slow lease is borne for this long.
const START_MS = 60_000; // A lease that is not ready by then is given up.
const STEADY_MS = 10_000; // A lease that has lasted this long ends a run of failures.
const CLOSE_MS = 2_000; // How long closing waits for a broker that may be away.

// It doubles, and is random so that gateways which failed together do not ask together.
const pauseMs = (tries, firstMs) => Math.min(firstMs * 2 ** tries, 5000) * (0.5 + Math.random() / 2);

// Resolves to true at the next event of this name, or to false after `ms`.
function next(emitter, name, ms) {
  return new Promise((resolve) => {
    const end = (heard) => {
      clearTimeout(timer);
      emitter.off(name, hear);
      resolve(heard);
    };
    const hear = () => end(true);
    const timer = ms === Infinity ? undefined : setTimeout(end, ms, false).unref();
    emitter.on(name, hear);
  });
}

export class Gateway extends EventEmitter {
  #client;
  #requests;

  // Any other option, such as username, password or ca, is for MQTT.js.
  static async connect(url, { region, name, prefix = "fog", ...options }) {
    const gateway = new Gateway().setMaxListeners(0);
    const client = (gateway.#client = await mqtt.connectAsync(url, options, false));
    gateway.#requests = `${prefix}/${region}/requests/${name}`;
    client.on("error", (error) => gateway.emit("warning", error));
    client.on("connect", () => gateway.emit("reconnect"));
    client.on("message", (_topic, payload) => {
      let message;
      try {
        message = JSON.parse(payload);
      } catch {
        return;
      }
      if (message?.type) gateway.emit("message", message);
    });
    // MQTT.js reconnects and subscribes again by itself.
    await client.subscribeAsync(`${prefix}/${region}/decisions/${name}`, { qos: 1 });
    return gateway;
  }

  // Repeats a message until it is answered, or `wanted` says no. The broker decides each id once.
  async call(fields, wanted = () => true) {
    const request = { request_id: randomUUID(), ...fields };
    const answers = new EventEmitter();
    let answer;
    const hear = (message) => {
      if (message.request_id !== request.request_id || message.reason === "overloaded") return;
      if (["ready", "at_risk", "degraded"].includes(message.type)) return;
      if (request.type === "cancel" && message.type !== "cancelled") return;
      answer ??= message;
      answers.emit("answer");
    };
    this.on("message", hear);
    for (let tries = 0; !answer && wanted() && !this.#client.disconnecting; tries++) {
      if (this.#client.connected) {
        this.#client.publish(this.#requests, JSON.stringify(request), { qos: 1 });
      }
      await next(answers, "answer", pauseMs(Math.min(tries, 2), 500));
    }
    this.off("message", hear);
    return answer;
  }

  // `need` has the fields of `allocate`: deadline_ms, and perhaps zone, service, task and so on.
  keep(need) {
    return new KeptLease(this, need);
  }

  close() {
    return this.#client.endAsync(true);
  }
}

// Holds a working lease until it is closed. It emits "lease" for each new one, and "trouble".
class KeptLease extends EventEmitter {
  whyNone = "the broker has not answered yet";
  #gateway;
  #need;
  #current;
  #held = new Set(); // From the request until the release is answered. There are never over two.
  #suspects = new Map(); // Each node to avoid, and until when.
  #failures = 0;
  #slowMoveAt = -Infinity;
  #failure;

  constructor(gateway, need) {
    super().setMaxListeners(0);
    this.#gateway = gateway.on("message", this.#hear).on("reconnect", this.#renewAll);
    this.#need = { ...need };
    this.#run().catch((error) => this.#fail(error));
  }

  // Waits for a working lease, and runs `job(lease)`. The lease is not released before that ends.
  async use(job, timeoutMs = Infinity) {
    await this.#until(() => this.#working, timeoutMs);
    if (this.#failure) throw this.#failure;
    const lease = this.#working;
    if (!lease) throw new Error(`no working lease: ${this.whyNone}`);
    lease.uses++;
    try {
      return await job(lease);
    } finally {
      lease.uses--;
      if (lease !== this.#current) this.#retire(lease);
    }
  }

  // This lease does not work: find another, on another node if one will do.
  replace(lease) {
    if (lease === this.#current) this.#giveUp(lease, "was given up");
  }

  // The holder now stands in this zone. A lease that will not do from there is replaced.
  move(zone) {
    this.#need.zone = zone;
    this.#slowMoveAt = -Infinity;
    this.#renewAll();
  }

  async close() {
    this.#fail(new Error("the kept lease is closed"));
    const endAt = performance.now() + CLOSE_MS;
    while (this.#held.size && (await next(this, "change", endAt - performance.now())));
    this.#gateway.off("message", this.#hear).off("reconnect", this.#renewAll);
  }

  get #working() {
    const lease = this.#current;
    const isLost = lease?.ended || ["node_down", "fault"].includes(lease?.atRisk);
    return isLost ? undefined : lease;
  }

  get #wantsAnother() {
    const lease = this.#current;
    if (!lease || lease.atRisk) return true;
    return lease.slowMs && performance.now() > this.#slowMoveAt + SETTLE_MS;
  }

  async #run() {
    for (let declines = 0; ; ) {
      if (!this.#wantsAnother) declines = 0;
      await this.#until(() => this.#wantsAnother && this.#held.size < 2);
      // The first few failures may be bad luck. More point at the task, so it slows down.
      const tries = Math.max(declines, this.#current ? 0 : this.#failures - 3);
      if (tries > 0) await this.#until(() => false, pauseMs(tries, 50));
      if (this.#failure) return;
      if (!this.#wantsAnother) continue;
      const lease = await this.#askAround(declines > 0);
      if (lease) await this.#start(lease);
      declines = lease && lease === this.#current ? 0 : declines + 1;
    }
  }

  async #askAround(again) {
    const [old, own] = [this.#current, this.#need.avoid ?? []];
    if (old && (old.slowMs || !this.#working)) this.#suspect(old.node);
    const recent = [...this.#suspects].filter(([, until]) => until > performance.now());
    const suspects = recent.map(([node]) => node).reverse().slice(0, 8 - own.length);
    // All of them, then only the latest, and then none.
    for (const count of new Set([suspects.length, Math.min(suspects.length, 1), 0])) {
      if (this.#failure) return;
      const avoid = [...own, ...suspects.slice(0, count)];
      const answer = await this.#ask({ ...this.#need, avoid, again: again || Boolean(old) });
      if (answer.type === "granted") return answer;
      this.#report(`declined as ${answer.reason}: ${answer.message ?? ""}`);
      again = true;
      // At its quota, a gateway must release before it can have another.
      const wouldFit = answer.fastest_ms <= this.#need.deadline_ms;
      if (answer.reason === "over_quota" && old && wouldFit) return void this.#retire(old);
    }
  }

  async #ask(fields) {
    const lease = { request_id: randomUUID(), uses: 0, askedAt: performance.now() };
    this.#held.add(lease);
    const request = { ...fields, type: "allocate", request_id: lease.request_id, explain: true };
    const answer = (await this.#gateway.call(request, () => !lease.leaving)) ?? {};
    if (answer.type !== "granted") {
      if (!lease.leaving) this.#held.delete(lease);
      if (answer.type === "error") throw new Error(answer.message);
      return answer;
    }
    if (answer.zone !== fields.zone || answer.service !== fields.service) {
      throw new Error("the broker ignored the zone or the service: it needs 0.3.0 or later");
    }
    this.#renew(lease);
    return lease;
  }

  async #start(lease) {
    const isSound = () => lease.ready && lease.zone === this.#need.zone;
    await this.#until(() => isSound() || lease.atRisk || lease.ended, START_MS);
    if (this.#failure) return;
    if (!isSound() || lease.atRisk || lease.ended) return this.#giveUp(lease, "did not start");
    const old = this.#current;
    this.#current = lease;
    if (old?.slowMs) this.#slowMoveAt = performance.now();
    if (old) this.#retire(old);
    this.emit("lease", lease);
    this.emit("change");
  }

  // Each answer says all that is wrong with the lease, and so makes up for a notice that was lost.
  async #renew(lease) {
    const isHeld = () => !lease.ended && !lease.leaving;
    for (let askedAt = lease.askedAt; isHeld(); ) {
      const isTroubled = () => !lease.ready || lease.atRisk || lease.wasSlow;
      const lifeMs = (lease.expires_in_s ?? Infinity) * 1000;
      const dueAt = () => askedAt + Math.max(Math.min(lifeMs / 3, isTroubled() ? 2e3 : 30e3), 20);
      lease.renewNow ||= lease.askedZone !== this.#need.zone;
      while (isHeld() && !lease.renewNow && performance.now() < dueAt()) {
        await next(this, "change", dueAt() - performance.now());
      }
      [askedAt, lease.renewNow, lease.askedZone] = [performance.now(), false, this.#need.zone];
      const zone = lease.zone === this.#need.zone ? undefined : this.#need.zone;
      await this.#gateway.call({ type: "renew", lease_id: lease.lease_id, zone }, isHeld);
    }
  }

  #renewAll = () => {
    for (const lease of this.#held) lease.renewNow = true;
    this.emit("change");
  };

  #hear = (message) => {
    const lease = [...this.#held].find(
      (held) => held.request_id === message.request_id || held.lease_id === (message.lease_id ?? ""),
    );
    if (!lease) return;
    const { type, starting, zone = lease.zone, expires_in_s } = message;
    if (type === "granted" && !lease.lease_id) Object.assign(lease, message, { askedZone: zone });
    if (["granted", "ready", "renewed"].includes(type)) lease.ready ||= !starting;
    if (type === "at_risk") lease.atRisk = message.cause;
    if (type === "degraded") lease.slowMs = message.delay_ms;
    if (type === "renewed") {
      const { at_risk: atRisk, degraded_ms: slowMs } = message;
      Object.assign(lease, { zone, expires_in_s, atRisk, slowMs });
    }
    lease.wasSlow ||= lease.slowMs;
    if (["revoked", "released"].includes(type) || message.code === "unknown_lease") {
      lease.ended = true;
      const why = message.detail ?? message.reason ?? message.code ?? type;
      if (lease === this.#current) this.#giveUp(lease, `has ended: ${why}`);
    }
    this.emit("change");
  };

  #giveUp(lease, why) {
    this.#failures = performance.now() - lease.askedAt < STEADY_MS ? this.#failures + 1 : 0;
    this.#suspect(lease.node);
    this.#report(`the lease on ${lease.node}/${lease.vmi} ${why}`);
    this.#retire(lease);
  }

  // It is handed out no more, and ends with its last use. `cancel` also ends one still asked for.
  async #retire(lease) {
    if (lease === this.#current) this.#current = undefined;
    this.emit("change");
    if ((lease.uses && !this.#failure) || lease.leaving) return;
    lease.leaving = true;
    const { lease_id, request_id } = lease;
    const ending = lease_id ? { type: "release", lease_id } : { type: "cancel", request_id };
    if (!lease.ended) await this.#gateway.call(ending);
    this.#held.delete(lease);
    this.emit("change");
  }

  #suspect(node) {
    this.#suspects.delete(node);
    this.#suspects.set(node, performance.now() + AVOID_MS);
  }

  #report(trouble) {
    if (trouble !== this.whyNone && !this.#failure) this.emit("trouble", (this.whyNone = trouble));
  }

  #fail(error) {
    this.#failure ??= error;
    for (const lease of this.#held) this.#retire(lease);
    this.emit("change");
  }

  async #until(condition, ms = Infinity) {
    const endAt = performance.now() + ms;
    while (!this.#failure && !condition() && performance.now() < endAt) {
      await next(this, "change", endAt - performance.now());
    }
  }
}
