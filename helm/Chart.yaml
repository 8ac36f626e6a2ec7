apiVersion: v2
name: fogbroker
description: Allocates and prices fog VMIs for deadline-bound IoT requests, over MQTT and Kafka
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.27.0-0"
keywords: [fog, edge, iot, mqtt, kafka]
