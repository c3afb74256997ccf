"""The bridge from an MQTT broker to the Gateway service. docs/guides/mqtt.md describes it."""
