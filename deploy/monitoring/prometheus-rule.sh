#!/usr/bin/env bash
# Prints alerts.yaml as a PrometheusRule, for the Prometheus Operator: prometheus-rule.sh | kubectl apply -f -
set -euo pipefail
cat <<'END'
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: valetgate
spec:
END
sed 's/^./  &/' "$(dirname "$0")/alerts.yaml"
