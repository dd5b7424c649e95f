# Prometheus alert rules. They expect the scrape job to be named ebb.
groups:
  - name: ebb
    rules:
      - alert: EbbDown
        expr: up{job="ebb"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Ebb on {{ $labels.instance }} does not answer
          description: Guests wait for their evicted pages until it is back. See `journalctl -u ebb`.

      - alert: EbbHasAnError
        expr: ebb_problem{severity="error"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vm }} {{ $labels.cause }}"
          description: "{{ $labels.remedy }}"

      - alert: EbbHasAWarning
        expr: ebb_problem{severity="warning"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} {{ $labels.cause }}"
          description: "{{ $labels.remedy }}"

      - alert: EbbVmInTrouble
        expr: ebb_vm_in_trouble == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Pages of {{ $labels.vm }} cannot be stored or loaded
          description: "`ebb status` gives the cause."

      - alert: EbbTierErrors
        expr: increase(ebb_tier_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.tier }} tier fails requests or returns damaged pages
          description: The daemon's log names the device. `ebb hold` brings a VM's pages back.

      - alert: EbbVmStallsPastItsBound
        expr: rate(ebb_vm_stalled_seconds_total[5m]) > (ebb_vm_max_stall_ratio < 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} loses {{ $value | humanizePercentage }} of its time to faults"
          description: Raise its limit or the host's budget, or move a VM away.

      - alert: EbbCriticalFaultsAreSlow
        expr: >
          histogram_quantile(0.99,
            sum by (instance, le) (rate(ebb_fault_latency_seconds_bucket{class="lc"}[5m]))) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The slowest hundredth of latency-critical faults take {{ $value | humanizeDuration }}
          description: Give those VMs a minimum, or enlarge the pool. `ebb doctor` times each device.

      - alert: EbbOverBudget
        expr: sum without (vm) (ebb_vm_resident_bytes + ebb_vm_pool_bytes) > 1.05 * ebb_budget_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Guests on {{ $labels.instance }} take more RAM than the budget
          description: Held VMs, minimums or full tiers keep it resident. See `ebb status`.

      - alert: EbbSwapIsNearlyFull
        expr: >
          sum without (tier) (ebb_tier_used_bytes{tier=~"ssd|hdd"})
            / sum without (tier) (ebb_tier_used_bytes{tier=~"ssd|hdd"} + ebb_tier_free_bytes) > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Swap on {{ $labels.instance }} is {{ $value | humanizePercentage }} full
          description: Pages that cannot be stored stay resident. Add a swap file, or free some of its file system.

      - alert: EbbFlashWearsFast
        expr: rate(ebb_tier_written_bytes_total{tier="ssd"}[6h]) * 86400 / ebb_tier_capacity_bytes > 3
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: The SSD tier is written over {{ $value | humanize }} times a day
          description: Compare that with the drives' rating. `write-budget` caps it.

      - alert: EbbConfigurationIsStale
        expr: ebb_config_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Ebb on {{ $labels.instance }} does not run with its configuration file
          description: The last reload failed, or needs a restart. The daemon's log says which.
