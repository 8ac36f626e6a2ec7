"""A gateway with none of the project's code, which takes and releases leases until its input ends.

Arguments: PORT PASSWORD REGION NAME FIELDS, where FIELDS is JSON for each request. It repeats what
is not answered, as a gateway should, and prints every message that it hears.
"""

import itertools
import json
import queue
import select
import sys
import time

from paho.mqtt.client import CallbackAPIVersion, Client

REPEAT_S, PAUSE_S, LONGEST_S = 5, 1, 7200

port, password, region, name, fields = sys.argv[1:]
give_up_at = time.monotonic() + LONGEST_S
numbers, heard = itertools.count(), queue.Queue()


def hear(_, __, message):
    print(message.payload.decode(), flush=True)
    heard.put(json.loads(message.payload))


def answer_to(**request):
    request["request_id"] = f"{name}-{next(numbers)}"
    while time.monotonic() < give_up_at:
        if client.is_connected():
            client.publish(f"fog/{region}/requests/{name}", json.dumps(request), qos=1)
        try:
            while (answer := heard.get(timeout=REPEAT_S)).get("request_id") != request[
                "request_id"
            ]:
                pass
        except queue.Empty:
            continue
        return answer
    sys.exit(f"no answer to {request}")


client = Client(CallbackAPIVersion.VERSION2)
client.username_pw_set("fogbroker", password)
client.reconnect_delay_set(1, 2)
client.on_connect = lambda *_: client.subscribe(f"fog/{region}/decisions/{name}", qos=1)
client.on_message = hear
client.connect_async("127.0.0.1", int(port), keepalive=20)
client.loop_start()
while not select.select([sys.stdin], [], [], PAUSE_S)[0]:
    answer_to(**json.loads(fields))
    # All of its leases, since a restore may have brought an earlier one back.
    for lease in answer_to(type="list")["leases"]:
        answer_to(type="release", lease_id=lease["lease_id"])
