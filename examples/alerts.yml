# Prometheus rules for the dashboard's /metrics. Change the queries' names and the thresholds to yours.
# Each fires only when a figure's whole interval is past its threshold. An undefined figure fires nothing.
groups:
  - name: privapprox
    rules:
      - alert: MeanHigh
        expr: privapprox_mean_value{query="load"} - privapprox_mean_error > 1.5
        annotations:
          summary: 'The mean is at least {{ $value | printf "%.2f" }} {{ $labels.unit }}'
      - alert: MeanLow
        expr: privapprox_mean_value{query="load"} + privapprox_mean_error < 0.1
        annotations:
          summary: 'The mean is at most {{ $value | printf "%.2f" }} {{ $labels.unit }}'
      - alert: PercentileHigh
        expr: privapprox_quantile_low{query="percentiles", q="0.95"} > 4
        annotations:
          summary: 'The 95th percentile is at least {{ $value | printf "%.2f" }} {{ $labels.unit }}'
      - alert: ShareHigh
        expr: privapprox_bucket_fraction{query="share-above", bucket=~"above.*"} - privapprox_bucket_fraction_error > 0.2
        annotations:
          summary: 'At least {{ $value | humanizePercentage }} of devices are above the threshold'
