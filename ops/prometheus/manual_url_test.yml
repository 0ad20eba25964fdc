# promtool test rules manual_url_test.yml
rule_files: [manual_url.yml, alerts.yml]
evaluation_interval: 1m
group_eval_order: [rdexfer-manual, rdexfer]
tests:
  - name: the configured address is used while the daemon is up, and while it is down
    interval: 1m
    input_series:
      - {series: 'up{job="rdexfer-agent", instance="a:9452"}', values: 1x5 0x10}
    promql_expr_test:
      - expr: rdexfer:manual
        eval_time: 2m
        exp_samples: &configured
          - {labels: 'rdexfer:manual{url="https://escrow.example/"}', value: 1}
      - {expr: "rdexfer:manual", eval_time: 14m, exp_samples: *configured}
