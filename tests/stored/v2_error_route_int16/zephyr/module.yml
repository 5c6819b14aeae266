name: "plant"
build:
  cmake: .
