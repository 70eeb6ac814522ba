version: "2"

run:
  allow-parallel-runners: true

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/knell/knell]

linters:
  default: none
  enable:
    - bodyclose
    - depguard
    - errcheck
    - errorlint
    - govet
    - ineffassign
    - misspell
    - nolintlint
    - revive
    - staticcheck
    - unused

  settings:
    errcheck:
      exclude-functions:
        # A failed write to the terminal has nowhere to be reported.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    govet:
      enable: [nilness, unusedwrite]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: context-keys-type
        - name: error-naming
        - name: error-return
        - name: indent-error-flow
        - name: receiver-naming
        - name: var-naming

    # Imports point one way: cmd -> services -> root -> tiers and bus -> coherence.
    # Tests may import what they like.
    depguard:
      rules:
        library:
          # All code is library code, which users link, unless it is listed here.
          files:
            - $all
            - "!$test"
            - "!${config-path}/bench/**"
            - "!${config-path}/cmd/**"
            - "!${config-path}/examples/**"
            - "!${config-path}/integration/**"
            - "!${config-path}/knelltest/**"
            - "!${config-path}/services/**"
            - "!${config-path}/internal/{api,embedded,verify}/**"
            - "!${config-path}/internal/testkit/**"
          deny:
            - { pkg: github.com/nats-io/nats-server, desc: the library links no server }
            - { pkg: github.com/alicebob/miniredis, desc: the library links no server }
            - { pkg: github.com/testcontainers, desc: the library links no container client }
            - { pkg: github.com/moby, desc: the library links no container client }
            - { pkg: github.com/spf13, desc: the library links no CLI library }
            - { pkg: github.com/alecthomas/kong, desc: the library links no CLI library }
            - { pkg: github.com/knell/knell/services, desc: services build on the library }
            - { pkg: github.com/knell/knell/internal/api, desc: services build on the library }
            - { pkg: github.com/knell/knell/internal/embedded, desc: it links servers }
            - { pkg: github.com/knell/knell/knelltest, desc: it links servers }
            - { pkg: github.com/knell/knell/integration, desc: it links servers }
            - { pkg: github.com/knell/knell/internal/testkit, desc: it links servers }
        driver:
          files:
            - $all
            - "!$test"
            - "!${config-path}/{bench,examples,integration,postgres}/**"
            - "!${config-path}/cmd/**"
            - "!${config-path}/internal/testkit/testdb/**"
          deny:
            - { pkg: github.com/jackc, desc: only those who follow PostgreSQL link its driver }
            - { pkg: github.com/knell/knell/postgres, desc: only those who follow PostgreSQL link its driver }
        tiers:
          files:
            - "${config-path}/{bus,codec,l1,l2,negcache,tagindex}/**"
            - "${config-path}/internal/{entries,natsio,split}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell$, desc: the root package builds on the tiers }
            - { pkg: github.com/knell/knell/snapshot, desc: it builds on the root package }
            - { pkg: github.com/knell/knell/internal/instance, desc: it builds on the tiers }
        l1:
          files:
            - "${config-path}/l1/**"
            - "!$test"
          list-mode: strict
          allow: [$gostd]
        coherence:
          files:
            - "${config-path}/coherence/**"
            - "!$test"
          list-mode: strict
          allow: [$gostd, github.com/cespare/xxhash, github.com/knell/knell/internal/limits]
          deny:
            - { pkg: net, desc: coherence does no I/O }
            - { pkg: os, desc: coherence does no I/O }
        services:
          files:
            - "${config-path}/services/**"
            - "${config-path}/internal/{api,embedded,verify}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/cmd, desc: the command builds on the services }
            - { pkg: github.com/spf13, desc: only the command parses flags }
            - { pkg: github.com/alecthomas/kong, desc: only the command parses flags }
        shipped:
          files:
            - "${config-path}/{cmd,services}/**"
            - "${config-path}/internal/{api,embedded,verify}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/internal/testkit, desc: it is for tests }
            - { pkg: github.com/knell/knell/knelltest, desc: it is for tests }

  exclusions:
    rules:
      # The tutorial prints its files whole, and closes things only as its programs end.
      - { path: examples/tutorial/, linters: [errcheck], text: Close }
