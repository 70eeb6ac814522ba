source: main
tables:
  products:
    keys: ["product:{id}"]
  brands:
    tags: ["brand:{id}"]
