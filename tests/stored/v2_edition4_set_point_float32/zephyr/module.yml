name: "boost_converter"
build:
  cmake: .
