# For a scheduled pipeline, on a shell runner that has the testbed installed and can reach the bench.
nightly:
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  resource_group: mcptt-bench
  timeout: 8h
  script:
    # The nights are kept outside the checkout, which each job cleans.
    - sh nightly.sh "$HOME/mcptt-results" --topology lab.yaml
  after_script:
    - cp "$HOME/mcptt-results/latest/junit.xml" "$HOME/mcptt-results/latest/report.html" .
  artifacts:
    when: always
    paths: [report.html]
    reports:
      junit: junit.xml
