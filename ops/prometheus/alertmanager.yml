# An example: warnings go to the team, and critical alerts to whoever is on call.
global:
  smtp_smarthost: localhost:25
  smtp_from: alertmanager@example.com

route:
  receiver: team
  group_by: [job, alertname]  # one message, however many TLDs a fault touches
  repeat_interval: 12h
  routes:
    - matchers: ['severity="critical"']
      receiver: on-call
      repeat_interval: 2h

# Where the cause is known, its consequence need not page as well.
inhibit_rules:
  - source_matchers: ['alertname=~"RdexferDepositRejected|RdexferExportInvalid"']
    target_matchers: ['alertname=~"RdexferChainGap|RdexferDeadlineNear"']
    equal: [job, tld, destination]
  - source_matchers: ['alertname="RdexferDrillFailed"']
    target_matchers: ['alertname="RdexferDrillOverdue"']
    equal: [job, tld]

receivers:
  - name: team
    email_configs:
      - to: escrow@example.com
        send_resolved: true
  - name: on-call
    email_configs:
      - to: on-call@example.com
        send_resolved: true
