# The compiler, flags and start-up code of $(BOARD).
BOARD_FOLDER := $(dir $(lastword $(MAKEFILE_LIST)))../boards

ifeq ($(BOARD),cortex-m0)
BOARD_CC ?= arm-none-eabi-gcc
BOARD_FLAGS := -mcpu=cortex-m0 -mthumb
BOARD_CORE := cortex_m
BOARD_NAME := microbit
else ifeq ($(BOARD),cortex-m4f)
BOARD_CC ?= arm-none-eabi-gcc
BOARD_FLAGS := -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard
BOARD_CORE := cortex_m
BOARD_NAME := mps2_an386
else ifeq ($(BOARD),rv32)
BOARD_CC ?= riscv64-unknown-elf-gcc
BOARD_FLAGS := -march=rv32imac -mabi=ilp32
BOARD_CORE := rv32
BOARD_NAME := virt
else
$(error BOARD must be cortex-m0, cortex-m4f or rv32)
endif

BOARD_FLAGS += -ffreestanding -ffunction-sections -fdata-sections -I$(BOARD_FOLDER)
BOARD_SOURCES := $(addprefix $(BOARD_FOLDER)/,start.c $(BOARD_CORE).c $(BOARD_NAME).c)
BOARD_LINK := -nostdlib -Wl,--gc-sections -L$(BOARD_FOLDER) -T$(BOARD_FOLDER)/$(BOARD_NAME).ld -lgcc
