name: "spring"
build:
  cmake: .
