# The example control loop around a controller that is certified as part of the build:
#
#   make BOARD=cortex-m4f PROBLEM=... NETWORK=... [FORMAT=int16] [BUILD=folder]
APP := $(dir $(lastword $(MAKEFILE_LIST)))
BOARD ?= cortex-m4f
FORMAT ?= float32
BUILD ?= build
PLANT ?= $(APP)simulated_plant.c
CFLAGS ?= -O2 -Wall -Wextra

IMAGE := $(BUILD)/control_loop.elf
all: $(IMAGE)

NNCODEGEN_PROBLEM := $(PROBLEM)
NNCODEGEN_NETWORK := $(NETWORK)
NNCODEGEN_FORMAT := $(FORMAT)
NNCODEGEN_IMAGE := $(IMAGE)
include $(APP)../make/nncodegen.mk
include $(APP)../make/boards.mk

$(IMAGE): $(APP)control_loop.c $(PLANT) $(BOARD_SOURCES) $(NNCODEGEN_SOURCE) $(BUILD)/$(BOARD).board
	$(BOARD_CC) $(BOARD_FLAGS) $(CFLAGS) -I$(APP) $(NNCODEGEN_INCLUDES) $(filter %.c,$^) $(BOARD_LINK) -o $@

# Another board needs another image.
$(BUILD)/$(BOARD).board:
	@mkdir -p $(@D) && rm -f $(BUILD)/*.board && touch $@

.PHONY: all
