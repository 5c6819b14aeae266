# Certifies and generates a controller as part of a Make build. Set these, then include this file:
#
#   NNCODEGEN_PROBLEM, NNCODEGEN_NETWORK   the input files
#   NNCODEGEN_IMAGE                        your firmware image; the report is put beside it
#   NNCODEGEN_FORMAT, NNCODEGEN_OPTIONS    optional: the number format, and more options for `nncodegen build`
#   NNCODEGEN_DEPENDS                      optional: other files that the inputs refer to
#
# Compile $(NNCODEGEN_SOURCE) into the image, with $(NNCODEGEN_INCLUDES). Objects that include the
# controller's header should depend on $(NNCODEGEN_SOURCE) too.
NNCODEGEN ?= nncodegen
NNCODEGEN_FORMAT ?= float32
NNCODEGEN_DIR ?= $(basename $(NNCODEGEN_IMAGE))_controller
NNCODEGEN_REPORT ?= $(basename $(NNCODEGEN_IMAGE)).report.html
NNCODEGEN_SOURCE := $(NNCODEGEN_DIR)/firmware/nncodegen_controller.c
NNCODEGEN_INCLUDES := -I$(NNCODEGEN_DIR) -I$(NNCODEGEN_DIR)/firmware

$(foreach name,NNCODEGEN_PROBLEM NNCODEGEN_NETWORK NNCODEGEN_IMAGE,$(if $($(name)),,$(error Set $(name))))

nncodegen_goal := $(.DEFAULT_GOAL)
nncodegen_inputs = $(NNCODEGEN_PROBLEM) --network $(NNCODEGEN_NETWORK) --format $(NNCODEGEN_FORMAT)
nncodegen_settings = $(nncodegen_inputs) $(NNCODEGEN_OPTIONS)

# This file changes only when the settings do.
$(NNCODEGEN_DIR).settings: nncodegen-always
	@mkdir -p $(@D)
	@printf '%s\n' $(nncodegen_settings) | cmp -s - $@ || printf '%s\n' $(nncodegen_settings) > $@

# The old image goes first, so that a failure leaves none beside a report that is not about it.
$(NNCODEGEN_SOURCE): $(NNCODEGEN_PROBLEM) $(NNCODEGEN_NETWORK) $(NNCODEGEN_DEPENDS) $(NNCODEGEN_DIR).settings
	@rm -f $(NNCODEGEN_IMAGE) $(NNCODEGEN_REPORT)
	$(NNCODEGEN) build $(nncodegen_settings) -o $(NNCODEGEN_DIR)

# Dates can mislead, so every build compares hashes too.
nncodegen-status: $(NNCODEGEN_SOURCE)
	@$(NNCODEGEN) status $(NNCODEGEN_DIR) --problem $(nncodegen_inputs)

$(NNCODEGEN_REPORT): $(NNCODEGEN_SOURCE) | nncodegen-status
	@mkdir -p $(@D)
	cp $(NNCODEGEN_DIR)/report.html $@

$(NNCODEGEN_IMAGE): | nncodegen-status $(NNCODEGEN_REPORT)

.PHONY: nncodegen-always nncodegen-status
.DEFAULT_GOAL := $(nncodegen_goal)
