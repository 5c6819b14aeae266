name: "cart"
build:
  cmake: .
