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

    # Imports point one way: cmd -> services -> root -> engine -> driver -> control -> parts -> coherence.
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
        below-the-root:
          files:
            - "${config-path}/{bus,codec,coherence,l1,l2,negcache,tagindex}/**"
            - "${config-path}/internal/**"
            - "!${config-path}/internal/{testkit,verify}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell$, desc: the root is a facade over these }
            - { pkg: github.com/knell/knell/snapshot, desc: it builds on the root package }
        parts:
          # Each stands alone, on the others and a few helpers.
          files:
            - "${config-path}/{bus,coherence,l1,l2,tagindex}/**"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/knell/knell/internal/batch
            - github.com/knell/knell/internal/keyspace
            - github.com/knell/knell/internal/limits
            - github.com/knell/knell/internal/nameforms
            - github.com/knell/knell/internal/private
            - github.com/knell/knell/internal/split
            - github.com/knell/knell/internal/streams
            - github.com/knell/knell/internal/textin
            - github.com/knell/knell/internal/traceparent
          deny:
            - { pkg: github.com/knell/knell/internal/, desc: a part knows nothing of the engine or the control plane }
        helpers-of-the-parts:
          files:
            - "${config-path}/internal/{batch,keyspace,limits,nameforms,poll,private,split,streams,textin,traceparent}/**"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/knell/knell/coherence
            - github.com/knell/knell/internal/batch
            - github.com/knell/knell/internal/limits
            - github.com/knell/knell/internal/poll
            - github.com/knell/knell/tagindex
          deny:
            - { pkg: github.com/knell/knell/, desc: the parts build on these }
        bus:
          files:
            - "${config-path}/bus/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/l1, desc: the bus links no cache }
            - { pkg: github.com/knell/knell/l2, desc: the bus links no cache }
            - { pkg: github.com/redis, desc: the bus links no Redis client }
            - { pkg: github.com/knell/knell/internal/keyspace, desc: the bus links no Redis client }
        l2:
          files:
            - "${config-path}/{l2,tagindex}/**"
            - "${config-path}/internal/keyspace/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/bus, desc: the store links no NATS client }
            - { pkg: github.com/knell/knell/internal/streams, desc: the store links no NATS client }
            - { pkg: github.com/nats-io, desc: the store links no NATS client }
        below-the-engine:
          files:
            - "${config-path}/internal/{derived,entries,follow,instance,loads,misses,natsio,presence,redisio}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/internal/engine, desc: the engine builds on these }
        below-the-driver:
          files:
            - "${config-path}/internal/{derived,entries,follow,loads,misses,natsio,presence,redisio}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/internal/instance, desc: the driver is above these }
        control:
          files:
            - "${config-path}/internal/control/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/internal/engine, desc: the state machine does no I/O }
            - { pkg: github.com/knell/knell/internal/instance, desc: the state machine does no I/O }
            - { pkg: github.com/knell/knell/internal/natsio, desc: the state machine does no I/O }
            - { pkg: github.com/knell/knell/internal/redisio, desc: the state machine does no I/O }
            - { pkg: github.com/knell/knell/internal/streams, desc: the state machine does no I/O }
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
        # Within services: httpapi and natsapi -> registry -> store, events and fleet -> problem.
        services-protocols:
          files:
            - "${config-path}/services/internal/{httpapi,natsapi}/**"
            - "!$test"
          deny:
            - { pkg: github.com/knell/knell/services$, desc: it wires these }
            - { pkg: github.com/knell/knell/services/internal/httpapi, desc: one protocol does not use another }
            - { pkg: github.com/knell/knell/services/internal/natsapi, desc: one protocol does not use another }
        services-registry:
          files:
            - "${config-path}/services/internal/registry/**"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/knell/knell/services/internal/events
            - github.com/knell/knell/services/internal/fleet
            - github.com/knell/knell/services/internal/problem
            - github.com/knell/knell/services/internal/store
          deny:
            - { pkg: github.com/knell/knell/services, desc: the registry knows no protocol }
        services-leaves:
          files:
            - "${config-path}/services/internal/{access,dashboard,events,fleet,gate,metrics,problem,store}/**"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/knell/knell/services/internal/gate
            - github.com/knell/knell/services/internal/problem
          deny:
            - { pkg: github.com/knell/knell/services, desc: the registry and the protocols build on these }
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
      # Other packages reach these fields through internal/private.
      - { path: ^l2/, linters: [unused], text: private }
      # The tutorial prints its files whole, and closes things only as its programs end.
      - { path: examples/tutorial/, linters: [errcheck], text: Close }
