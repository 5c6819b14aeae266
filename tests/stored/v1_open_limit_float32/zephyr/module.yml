name: "slider"
build:
  cmake: .
