# Optional. Without this file, alerts link to the runbook on a daemon, at the address that Prometheus scrapes.
# If your browser cannot reach that address, copy this file, set the URL, and add the copy to rule_files.
groups:
  - name: rdexfer-manual
    rules:
      - record: rdexfer:manual:configured
        expr: vector(1)
        labels:
          url: https://escrow.example/  # "docs/runbook.md" is appended, so it must end with a slash
