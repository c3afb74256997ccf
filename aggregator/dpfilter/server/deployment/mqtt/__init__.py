"""The bridge from an MQTT broker to the Gateway service. docs/mqtt.md describes it."""
