"""A meter that reports through an MQTT broker: device.py STUDY STATE HOST PORT CA ID READING

ID is its login, and the variable MQTT_PASSWORD holds its password. It needs the SDK and paho-mqtt.
"""

import os
import queue
import sys
import time
from contextlib import suppress

import paho.mqtt.client as mqtt

from dpfilter_sdk import AlreadyReportedError, Participant

TIMEOUT = 10
study, state, host, port, ca, device, reading = sys.argv[1:]

# Only MQTT 5 tells a publisher that its message was refused. Version 3.1.1 acknowledges it all the same.
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, device, protocol=mqtt.MQTTv5)
client.tls_set(ca)
client.username_pw_set(device, os.environ["MQTT_PASSWORD"])
answers = queue.SimpleQueue()
client.on_publish = lambda client, userdata, mid, reason, properties: answers.put((mid, reason))
client.connect_async(host, int(port))
client.loop_start()  # connects, and reconnects, in the background


def publish(packet: bytes) -> None:
    """Return only once the broker has the packet. If this raises, the packet stays in the outbox."""
    if not client.is_connected():
        raise ConnectionError("not connected to the broker")
    sent, deadline = client.publish(f"meters/{device}/report", packet, qos=1), time.monotonic() + TIMEOUT
    mid = None
    while mid != sent.mid:  # an earlier try's answer may come first
        try:
            mid, reason = answers.get(timeout=max(0, deadline - time.monotonic()))
        except queue.Empty:
            raise TimeoutError("the broker did not acknowledge the packet") from None
    if reason != "Success":  # that includes "No matching subscribers": the gateway has no session yet
        raise ConnectionError(f"the broker answered: {reason}")


with Participant(study, None, state, send=publish) as me:
    with suppress(AlreadyReportedError):  # it has already run in this step
        me.report([float(reading)])  # the true reading never leaves this process
    if me.flush(TIMEOUT):
        print("the broker has every report")
    else:
        print(f"{me.status.pending} wait for the next start: {me.status.last_error}")
client.disconnect()
client.loop_stop()
