# Scrape each side under a job whose name starts with "rdexfer", as scrape.yml does.
# Nodes that share a ledger export the same figures, so rules about the ledger drop "instance".
# "runbook" is the alert's entry in the manual, and "runbook_url" is a link to it.
groups:
  # One group, because its rules run in order: the address is known before any alert needs it.
  - name: rdexfer
    rules:
      # Where the manual is: at the address in manual_url.yml, or else on any daemon that answers.
      - record: rdexfer:manual
        expr: >-
          topk(1, group by (url) (
            rdexfer:manual:configured
            or on () label_replace(up{job=~"rdexfer.*"} == 1, "url", "http://$1/", "instance", "(.*)")
          ))

      # Deposits
      - alert: RdexferDeadlineNear
        expr: max without (instance) (rdexfer_deposit_deadline_timestamp_seconds) - time() >= 0 < 6 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has no good deposit, and under six hours to its deadline'
          runbook: docs/runbook.md#rdexferdeadlinenear
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdeadlinenear{{ end }}'

      - alert: RdexferFullDeadlineNear
        expr: >-
          (max without (instance) (rdexfer_full_deadline_timestamp_seconds) - time() >= 0 < 6 * 3600)
          unless (max without (instance) (rdexfer_deposit_deadline_timestamp_seconds) - time() >= 0 < 6 * 3600)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has no good FULL, and under six hours to its deadline'
          runbook: docs/runbook.md#rdexferfulldeadlinenear
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferfulldeadlinenear{{ end }}'

      - alert: RdexferDepositMissed
        expr: max without (instance) (rdexfer_deposit_deadline_timestamp_seconds) < time()
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has missed a deposit'
          runbook: docs/runbook.md#rdexferdepositmissed
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdepositmissed{{ end }}'

      - alert: RdexferFullMissed
        expr: max without (instance) (rdexfer_full_deadline_timestamp_seconds) < time()
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has missed a FULL'
          runbook: docs/runbook.md#rdexferfullmissed
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferfullmissed{{ end }}'

      - alert: RdexferReleaseNear
        expr: max without (instance) (rdexfer_release_warning) > 1
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }} nears the conditions for a release of its deposits'
          runbook: docs/runbook.md#rdexferreleasenear
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferreleasenear{{ end }}'

      - alert: RdexferDomainsFell
        expr: max without (instance) (rdexfer_domain_shortfall) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.tld }} has far fewer domains than in an earlier deposit'
          runbook: docs/runbook.md#rdexferdomainsfell
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdomainsfell{{ end }}'

      - alert: RdexferThinFileMissed
        expr: max without (instance) (rdexfer_thin_deadline_timestamp_seconds) < time()
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.tld }} to {{ $labels.destination }} has missed its weekly thin file'
          runbook: docs/runbook.md#rdexferthinfilemissed
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferthinfilemissed{{ end }}'

      - alert: RdexferExportInvalid
        expr: max without (instance) (rdexfer_faulty_deposits{state="invalid"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'An export of {{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} failed verification and is held back'
          runbook: docs/runbook.md#rdexferexportinvalid
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferexportinvalid{{ end }}'

      - alert: RdexferDepositRejected
        expr: max without (instance) (rdexfer_faulty_deposits{state="rejected"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A deposit of {{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} is rejected'
          runbook: docs/runbook.md#rdexferdepositrejected
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdepositrejected{{ end }}'

      - alert: RdexferChainGap
        expr: max without (instance) (rdexfer_faulty_deposits{state="held"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: 'A deposit of {{ $labels.tld }} waits for its base'
          runbook: docs/runbook.md#rdexferchaingap
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferchaingap{{ end }}'

      - alert: RdexferReceiptOverdue
        expr: max without (instance) (rdexfer_receipt_deadline_timestamp_seconds) < time()
        labels: {severity: warning}
        annotations:
          summary: 'A deposit of {{ $labels.tld }}{{ with $labels.destination }} to {{ . }}{{ end }} has no verdict yet'
          runbook: docs/runbook.md#rdexferreceiptoverdue
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferreceiptoverdue{{ end }}'

      # Incidents
      - alert: RdexferExportUnusable
        expr: max without (instance) (rdexfer_incidents{kind="export"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A file in the export folder cannot become a deposit'
          runbook: docs/runbook.md#rdexferexportunusable
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferexportunusable{{ end }}'

      - alert: RdexferUploadFailing
        expr: max without (instance) (rdexfer_incidents{kind="upload"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: 'Uploads keep failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferuploadfailing
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferuploadfailing{{ end }}'

      - alert: RdexferUploadIncomplete
        expr: max without (instance) (rdexfer_incidents{kind="incomplete"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} is missing a piece or a signature'
          runbook: docs/runbook.md#rdexferuploadincomplete
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferuploadincomplete{{ end }}'

      - alert: RdexferUploadRefused
        expr: max without (instance) (rdexfer_incidents{kind="refused"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} is unauthenticated, misnamed or not permitted'
          runbook: docs/runbook.md#rdexferuploadrefused
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferuploadrefused{{ end }}'

      - alert: RdexferUploadConflict
        expr: max without (instance) (rdexfer_incidents{kind="conflict"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} has other contents under a revision that is taken'
          runbook: docs/runbook.md#rdexferuploadconflict
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferuploadconflict{{ end }}'

      - alert: RdexferIcannFailing
        expr: max without (instance) (rdexfer_incidents{kind="icann"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'Reporting to ICANN keeps failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexfericannfailing
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexfericannfailing{{ end }}'

      - alert: RdexferMailFailing
        expr: max without (instance) (rdexfer_incidents{kind="mail"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'Mail to a depositor keeps failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexfermailfailing
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexfermailfailing{{ end }}'

      - alert: RdexferScrubFailed
        expr: max without (instance) (rdexfer_incidents{kind="scrub"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'An archived deposit{{ with $labels.tld }} for {{ . }}{{ end }} is damaged or cannot be opened'
          runbook: docs/runbook.md#rdexferscrubfailed
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferscrubfailed{{ end }}'

      - alert: RdexferWorkFailing
        expr: max without (instance) (rdexfer_incidents{kind=~"scan|process|receipt|upkeep"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.kind }} step keeps failing{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferworkfailing
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferworkfailing{{ end }}'

      - alert: RdexferUploadUndecryptable
        expr: max without (instance) (rdexfer_incidents{kind="undecryptable"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} is encrypted to a key that the agent does not have'
          runbook: docs/runbook.md#rdexferuploadundecryptable
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferuploadundecryptable{{ end }}'

      - alert: RdexferClockDisagrees
        expr: max without (instance) (rdexfer_incidents{kind="clock"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'An upload{{ with $labels.tld }} for {{ . }}{{ end }} waits because the clocks disagree'
          runbook: docs/runbook.md#rdexferclockdisagrees
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferclockdisagrees{{ end }}'

      - alert: RdexferStoreMissing
        expr: max without (instance) (rdexfer_incidents{kind="store"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A store of the archive is missing, or is not the one that the ledger knows'
          runbook: docs/runbook.md#rdexferstoremissing
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferstoremissing{{ end }}'

      - alert: RdexferLedgerBehind
        expr: max without (instance) (rdexfer_incidents{kind="ledger"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'The ledger was behind the archive{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferledgerbehind
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferledgerbehind{{ end }}'

      - alert: RdexferDrillFailed
        expr: max without (instance) (rdexfer_incidents{kind="drill"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A restore drill failed{{ with $labels.tld }} for {{ . }}{{ end }}'
          runbook: docs/runbook.md#rdexferdrillfailed
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdrillfailed{{ end }}'

      - alert: RdexferNodeStuck
        expr: max without (instance) (rdexfer_incidents{kind="node"}) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A node has stopped working while it held a lock'
          runbook: docs/runbook.md#rdexfernodestuck
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexfernodestuck{{ end }}'

      - alert: RdexferReloadFailed
        expr: max without (instance) (rdexfer_incidents{kind="reload"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A reload was refused, so the old configuration is in force'
          runbook: docs/runbook.md#rdexferreloadfailed
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferreloadfailed{{ end }}'

      # Archive
      - alert: RdexferDepositInFuture
        expr: max without (instance, alert) (rdexfer_problems{alert="RdexferDepositInFuture"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A good deposit of {{ $labels.tld }} is dated in the future'
          runbook: docs/runbook.md#rdexferdepositinfuture
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdepositinfuture{{ end }}'

      - alert: RdexferAcceptedUnderEarlierRules
        expr: max without (instance, alert) (rdexfer_problems{alert="RdexferAcceptedUnderEarlierRules"}) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The newest chain of {{ $labels.tld }} has a deposit that would not be accepted today'
          runbook: docs/runbook.md#rdexferacceptedunderearlierrules
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferacceptedunderearlierrules{{ end }}'

      - alert: RdexferDrillOverdue
        expr: max without (instance) (rdexfer_drill_deadline_timestamp_seconds) < time()
        labels: {severity: warning}
        annotations:
          summary: 'No restore drill of {{ $labels.tld }} has succeeded in time'
          runbook: docs/runbook.md#rdexferdrilloverdue
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdrilloverdue{{ end }}'

      - alert: RdexferStoresUnchecked
        expr: max without (instance, alert) (rdexfer_problems{alert="RdexferStoresUnchecked"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'No daemon has looked at the stores for two hours'
          runbook: docs/runbook.md#rdexferstoresunchecked
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferstoresunchecked{{ end }}'

      # Nodes
      - alert: RdexferKeyExpiring
        expr: min without (instance) (rdexfer_key_expiry_timestamp_seconds) - time() > 0 < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: 'The {{ $labels.use }} key of {{ $labels.owner }} expires within 30 days'
          runbook: docs/runbook.md#rdexferkeyexpiring
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferkeyexpiring{{ end }}'

      - alert: RdexferKeyUnusable
        expr: min without (instance) (rdexfer_key_expiry_timestamp_seconds) <= time()
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.use }} key of {{ $labels.owner }} is expired, revoked or absent'
          runbook: docs/runbook.md#rdexferkeyunusable
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferkeyunusable{{ end }}'

      - alert: RdexferDiskLow
        expr: rdexfer_disk_free_bytes / rdexfer_disk_size_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'Under 10% is free for {{ $labels.path }} on {{ $labels.instance }}'
          runbook: docs/runbook.md#rdexferdisklow
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdisklow{{ end }}'

      - alert: RdexferLedgerUnreachable
        expr: rdexfer_ledger_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot read its ledger'
          runbook: docs/runbook.md#rdexferledgerunreachable
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferledgerunreachable{{ end }}'

      - alert: RdexferHung
        expr: rdexfer_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} answers, but its work is hung'
          runbook: docs/runbook.md#rdexferhung
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferhung{{ end }}'

      - alert: RdexferDown
        expr: up{job=~"rdexfer.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} does not answer'
          # There may be no daemon to serve the runbook, so the first steps are here.
          description: 'On that host, run `systemctl status` for the rdexfer unit and read its journal. After exit status 2, correct the configuration until `rdexfer check` passes, and start the unit. If it is running, compare [metrics] with the scrape target.'
          runbook: docs/runbook.md#rdexferdown
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferdown{{ end }}'

      - alert: RdexferAbsent
        expr: >-
          group by (job) (last_over_time(up{job=~"rdexfer.*"}[1d]) unless on (job) up)
          or absent(last_over_time(up{job=~"rdexfer.*"}[1d]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'Prometheus has no target for {{ or $labels.job "rdexfer" }}'
          # There may be no daemon to serve the runbook, so the first steps are here.
          description: 'Restore the scrape job from the scrape.yml that comes with rdexfer. If you removed the job on purpose, this alert ends after a day.'
          runbook: docs/runbook.md#rdexferabsent
          runbook_url: '{{ range query "rdexfer:manual" }}{{ .Labels.url }}docs/runbook.md#rdexferabsent{{ end }}'
