version: "3"

vars:
  # Every module with Go code of its own; tools/ only pins programs.
  MODULES:
    sh: find . -name go.mod -not -path './tools/*' -not -path '*/testdata/*' -not -path './.*' -exec dirname {} \; | sort
  LINT: '{{joinPath .ROOT_DIR "bin" "golangci-lint" | shellQuote}}'
  PROGRESS: '{{joinPath .ROOT_DIR "tools" "progress" | shellQuote}}'

tasks:
  default:
    silent: true
    cmd: ./task --list

  test:
    desc: Run all but the long suites against real servers (flags follow --, as in ./task test -- -race)
    deps: [clients]
    env:
      KNELL_TEST_REQUIRE: "1"
    cmds:
      - cmd: echo "With empty caches Go first downloads about 90 MB and compiles for minutes. With Docker, tests make three images named knell-local/*, of about 140 MB in all."
        silent: true
      - for: { var: MODULES }
        cmd: cd {{.ITEM}} && {{.PROGRESS}} tests go test -count=1 $(go list ./... | grep -Ev '/integration(/commitlog|/internal/sim)?$') {{.CLI_ARGS}}

  test-long:
    desc: Run the long suites, which are the faults, the commit log and the simulator (flags follow --)
    env:
      KNELL_TEST_REQUIRE: "1"
    cmds:
      - task: redis
      - task: postgres
      - cmd: echo "The fault suite builds the released version from git. With Docker, it makes Redis and NATS images named knell-local/*, and runs clusters of them."
        silent: true
      # Each by itself, since their leases are real and lapse if compilers take the cores.
      - "{{.PROGRESS}} 'fault suite' go test -count=1 ./integration {{.CLI_ARGS}}"
      - "{{.PROGRESS}} 'commit log suite' go test -count=1 ./integration/commitlog {{.CLI_ARGS}}"
      # A run has one thread, so -race would only make it ten times slower.
      - "{{.PROGRESS}} simulator go test -count=1 ./integration/internal/sim {{.CLI_ARGS}} -race=false"

  lint:
    desc: Run golangci-lint on every module, tests included (FLAGS are for the compiler)
    deps: [linter]
    cmds:
      - for: { var: MODULES }
        cmd: cd {{.ITEM}} && GOFLAGS="$(go env GOFLAGS) {{.FLAGS}}" {{.PROGRESS}} lint {{.LINT}} run ./... {{.CLI_ARGS}}

  vet:
    desc: Run go vet and the compiler on every module, tests included (FLAGS are for the compiler)
    cmds:
      - for: { var: MODULES }
        cmd: cd {{.ITEM}} && {{.PROGRESS}} vet go vet {{.FLAGS}} ./... && {{.PROGRESS}} build go build {{.FLAGS}} -o /dev/null ./...

  api:
    desc: Add what is new in the Go API, the flags and the routes to the lists in api/
    env:
      KNELL_API_ADD: "1"
    cmd: go test -count=1 -run 'API$' ./internal/testkit/compat ./cmd/knell ./services

  cross:
    desc: Check that the code compiles for macOS and Windows
    cmds:
      - for: [darwin, windows]
        cmd: GOOS={{.ITEM}} go build -o /dev/null {{.CLI_ARGS | default "./..."}}

  fmt:
    desc: Format the code and its imports
    deps: [linter]
    cmd: "{{.LINT}} fmt {{.CLI_ARGS}}"

  tidy:
    desc: Tidy every module file
    cmds:
      - for: { var: MODULES }
        cmd: go -C {{.ITEM}} mod tidy
      - go -C tools mod tidy
      - go -C tools mod tidy -modfile=lint.mod
      - go -C tools mod tidy -modfile=nats.mod

  bench:
    desc: Run knell beside its peers, and print medians and ratios (flags follow --, as in ./task bench -- -run l1)
    cmds:
      - task: redis
      - task: postgres
      - go -C bench run . {{.CLI_ARGS}}

  soak:
    desc: Run the long checks in integration/, or one PART of Faults, Traffic, HitRate, Scale, Memory and CommitLog (flags follow --)
    env:
      KNELL_TEST_REQUIRE: "1"
      KNELL_SOAK: "1"
    vars:
      PART: '{{.PART | default ""}}'
      SOAK: go test -count=1 -v -timeout 90m -run {{printf "^TestSoak%s" .PART | shellQuote}}
    cmds:
      - task: redis
      - task: postgres
      # The two packages have flags of their own, so a PART runs only one.
      - '{{if not (hasPrefix "CommitLog" .PART)}}{{.SOAK}} ./integration {{.CLI_ARGS}}{{end}}'
      - '{{if hasPrefix "CommitLog" .PART}}{{.SOAK}} ./integration/commitlog {{.CLI_ARGS}}{{else if not .PART}}{{.SOAK}} ./integration/commitlog{{end}}'

  old-nats:
    desc: Run the NATS tests and knell verify on older servers, built from their modules (VERSIONS picks them)
    deps: [redis]
    env:
      KNELL_TEST_REQUIRE: "1"
      KNELL_TEST_OLD_NATS: "1"
    vars:
      VERSIONS: '{{.VERSIONS | default "2.10.29 2.12.15"}}'
    cmds:
      - for: { var: VERSIONS }
        # Tests and the command embed the server, so another module file is enough.
        cmd: |
          set -e
          mkdir -p bin && cp go.mod bin/nats-{{.ITEM}}.mod && cp go.sum bin/nats-{{.ITEM}}.sum
          go mod edit -replace github.com/nats-io/nats-server/v2=github.com/nats-io/nats-server/v2@v{{.ITEM}} bin/nats-{{.ITEM}}.mod
          old="-mod=mod -modfile=bin/nats-{{.ITEM}}.mod"
          go build $old -o bin/knell-nats-{{.ITEM}} ./cmd/knell
          bin/knell-nats-{{.ITEM}} doctor | grep 'nats.version *{{.ITEM}}'
          go test $old -count=1 ./internal/natsio ./cmd/knell/internal/doctor {{.CLI_ARGS}}
          bin/knell-nats-{{.ITEM}} verify --quiet
          bin/knell-nats-{{.ITEM}} verify --quiet --strict

  sim:
    desc: Run 2,500 seeds of the simulator (flags follow --, as in ./task sim -- -seed 7 -seeds 1 -trace-steps)
    cmd: go test ./integration/internal/sim -count=1 -v -timeout 0 -run 'FleetsKeep|^TestStated' -with-tags -seeds 2500 {{.CLI_ARGS}}

  mutate:
    desc: Check that the simulator fails with each guard and fix removed
    cmd: go test ./integration/internal/sim -count=1 -v -timeout 60m -run '^TestMutations' -mutate {{.CLI_ARGS}}

  mutate-follower:
    desc: Check that the checker fails on PostgreSQL with the visibility gate, and each of the like, removed
    cmds:
      - task: redis
      - task: postgres
      - KNELL_TEST_REQUIRE=1 go test ./integration/commitlog -count=1 -v -timeout 30m -run '^TestMutations' -mutate {{.CLI_ARGS}}

  fuzz:
    desc: Run each fuzz target for TIME, 30s unless given (packages follow --)
    deps: [redis]
    cmd: tools/fuzz {{.TIME | default "30s" | shellQuote}} {{.CLI_ARGS}}

  model:
    desc: Check the Spin models, whole and with each mechanism removed (a model may follow --)
    cmds:
      - tools/need spin spin spin
      - tools/need cc gcc gcc
      - model/check {{.CLI_ARGS}}

  dist:
    desc: Build a static knell command into dist/
    cmd: CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o dist/ ./cmd/knell

  compose:
    desc: Build the image, bring compose.yaml up, run knell verify in it, and take it down
    env:
      COMPOSE_PROJECT_NAME: knell-trial
    vars:
      COMPOSE:
        sh: docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose
    cmds:
      - GOOS=linux ./task dist
      - defer: "{{.COMPOSE}} down --volumes --rmi local"
      - "{{.COMPOSE}} up --build --detach"
      - "{{.COMPOSE}} run --rm knell verify {{.CLI_ARGS}}"

  redis:
    internal: true
    silent: true
    cmd: tools/need redis-server redis-server redis

  # Debian and Homebrew keep its programs off PATH.
  postgres:
    desc: Install PostgreSQL if it is missing, without starting a server
    silent: true
    status:
      - ls /usr/lib/postgresql/*/bin/initdb || ls /opt/homebrew/opt/postgresql*/bin/initdb || ls /usr/local/opt/postgresql*/bin/initdb
    cmd: tools/need initdb postgresql postgresql@15 "200 MB"

  # The servers, and the programs that the service's tests use as clients.
  clients:
    internal: true
    deps: [packages, natscli]

  # One at a time, since a package manager takes a lock.
  packages:
    internal: true
    silent: true
    cmds:
      - task: redis
      - task: postgres
      - tools/need curl curl curl
      - tools/need python3 python3 python
      - task: browser

  browser:
    internal: true
    silent: true
    status:
      - command -v chromium-browser || command -v google-chrome || test -d "/Applications/Google Chrome.app" || test -d /Applications/Chromium.app
    cmd: tools/need chromium chromium chromium "400 MB"

  # Tests run it a few times, so it is built for the shortest build.
  natscli:
    internal: true
    silent: true
    cmds:
      - test -e bin/nats || echo "Building the NATS CLI into bin/. With empty caches that downloads about 90 MB and takes a minute or two."
      - tools/progress 'building the NATS CLI' go -C tools build -modfile=nats.mod -gcflags 'github.com/...=-N -l -dwarf=false' -ldflags '-s -w' -o ../bin/ github.com/nats-io/natscli/nats

  linter:
    internal: true
    silent: true
    cmds:
      - test -e bin/golangci-lint || echo "Building golangci-lint into bin/. With empty caches that downloads about 60 MB and takes a minute or two."
      - tools/progress 'building golangci-lint' go -C tools build -modfile=lint.mod -o ../bin/ github.com/golangci/golangci-lint/v2/cmd/golangci-lint
