# Alerting rules for Prometheus. Name this file under `rule_files`, and scrape linkzone as the job `linkzone`.
groups:
  - name: linkzone
    rules:
      - alert: LinkzoneDown
        expr: up{job="linkzone"} == 0
        for: 2m
        annotations:
          summary: linkzone does not answer on {{ $labels.instance }}. See `journalctl -u linkzone`.
      - alert: LinkzoneLinkDown
        expr: linkzone_link_up == 0
        for: 5m
        annotations:
          summary: The link {{ $labels.link }} carries no mDNS. `linkzone status` says why.
      - alert: LinkzoneLinkEmpty
        # Services that nobody looks for run out by themselves, so this also asks that the link was queried.
        expr: >
          linkzone_services == 0
          and linkzone_services offset 1h >= 5
          and increase(linkzone_mdns_queries_total[15m]) > 0
        for: 15m
        annotations:
          summary: The link {{ $labels.link }} has lost all its services. Check its switch and the firewall.
      - alert: LinkzoneRemoteDown
        expr: linkzone_remote_up == 0
        for: 5m
        annotations:
          summary: The remote {{ $labels.remote }} is down. `linkzone status` says why.
      - alert: LinkzoneReloadRefused
        expr: linkzone_reload_failed == 1
        annotations:
          summary: The last reload was refused, and the next restart may fail. `linkzone status` says why.
      - alert: LinkzoneCertificate
        expr: linkzone_certificate_problems > 0
        for: 1h
        annotations:
          summary: Clients refuse the TLS certificate, or soon will. `linkzone status` says why.
      - alert: LinkzoneLimitReached
        # A series starts when its limit is first reached, which `increase` alone would miss.
        expr: >
          increase(linkzone_limit_reached_total[15m]) > 0
          or (linkzone_limit_reached_total unless linkzone_limit_reached_total offset 15m)
        annotations:
          summary: The limit {{ $labels.limit }} was reached. `linkzone status` says what to raise.
      - alert: LinkzoneReflector
        expr: linkzone_reflectors > 0
        for: 15m
        annotations:
          summary: Another mDNS reflector speaks on {{ $labels.link }}. `linkzone status` gives its address.
