version: "2"

run:
  tests: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    misspell:
      ignore-rules: [mosquitto]
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point down: cmd, testnet, node, roles, protocol.
    depguard:
      rules:
        protocol:
          files: ["**/protocol/**", "!$test"]
          deny:
            - { pkg: privapprox/roles, desc: imports point down }
            - { pkg: privapprox/node, desc: imports point down }
            - { pkg: privapprox/testnet, desc: imports point down }
            - { pkg: os$, desc: protocol touches no files }
            - { pkg: net$, desc: protocol touches no sockets }
        roles:
          files: ["**/roles/**", "!$test"]
          deny:
            - { pkg: privapprox/node, desc: imports point down }
            - { pkg: privapprox/testnet, desc: imports point down }
            - { pkg: privapprox/roles/client$, desc: one role never imports another }
            - { pkg: privapprox/roles/proxy$, desc: one role never imports another }
            - { pkg: privapprox/roles/aggregator$, desc: one role never imports another }
            - { pkg: privapprox/roles/analyst$, desc: one role never imports another }
        # The path from row to share imports nothing that brings data in.
        row-to-share:
          files:
            - "**/roles/client/**"
            - "!**/roles/client/internal/intake/**"
            - "!**/roles/client/internal/live/**"
            - "!**/roles/client/readings/import.go"
            - "!**/roles/client/live.go"
            - "!$test"
          deny:
            - { pkg: privapprox/roles/client/internal/intake, desc: only readings/import.go and the live sources bring data in }
            - { pkg: privapprox/roles/client/internal/live, desc: only live.go starts the live sources }
        node:
          files: ["**/node/**", "!$test"]
          deny:
            - { pkg: privapprox/testnet, desc: imports point down }
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt
