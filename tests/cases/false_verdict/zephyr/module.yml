name: "pressure"
build:
  cmake: .
