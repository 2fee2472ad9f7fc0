# make                   the sequencer's bitstream for an iCEBreaker on its own 12 MHz
# make CLOCK=external    the same on the radio's 10 MHz
# make flash             writes it to the board; takes CLOCK too
# make check             lint, testbenches, and synthesis of the cores that go into other designs
# make x310-timing       the longest path through the X310's in-band core, in 7-series cells

CLOCK ?= internal
RTL := $(wildcard rtl/*.v)
CORES := inband_extractor tap_decoder
LINT := verilator --lint-only -Wall -y rtl

REFERENCE_PIN_internal := 35
REFERENCE_PIN_external := 20
MHZ_internal := 50.25
MHZ_external := 50
DEFINES_external := -DEXTERNAL_CLOCK
$(if $(REFERENCE_PIN_$(CLOCK)),,$(error CLOCK is $(CLOCK); use internal or external))

.PHONY: bitstream flash check lint x310-timing clean
.DELETE_ON_ERROR:
.SECONDARY:

bitstream: build/sequencer-$(CLOCK).bin

flash: build/sequencer-$(CLOCK).bin
	iceprog $<

build/sequencer-%.json: icebreaker/icebreaker.v $(RTL) | build
	yosys -q $(DEFINES_$*) -p 'synth_ice40 -spram -top icebreaker -json $@' $^

build/sequencer-%.pcf: icebreaker/pins.pcf | build
	(cat $<; echo 'set_io ref_clk $(REFERENCE_PIN_$*)') >$@

# nextpnr fails if the design does not meet timing.
build/sequencer-%.asc: build/sequencer-%.json build/sequencer-%.pcf
	nextpnr-ice40 -q --up5k --package sg48 --freq $(MHZ_$*) --seed 1 --json $< --pcf $(word 2,$^) --asc $@ \
		--log build/sequencer-$*.log
	@grep 'Max frequency' build/sequencer-$*.log | tail -n 1

build/%.bin: build/%.asc
	icepack $< $@

check: lint x310-timing $(CORES:%=build/%.passed)

lint:
	$(LINT) --top-module icebreaker sim/ice40_ports.v icebreaker/icebreaker.v
	$(LINT) --top-module icebreaker sim/ice40_ports.v icebreaker/icebreaker.v $(DEFINES_external)
	$(foreach core,$(CORES),$(LINT) rtl/$(core).v && $(LINT) --timing sim/$(core)_tb.v &&) true
	$(LINT) -y x310 --timing sim/x310_inband_tb.v

# The cells may take 3000 ps of the 5000 ps clock. The rest is left for routing, which yosys does not estimate.
x310-timing: build/x310-timing.log
	@awk '/^Latest arrival/ { ps = $$NF + 0 } END { print "x310_inband: " ps " ps"; exit !(ps > 0 && ps <= 3000) }' $<

build/x310-timing.log: x310/x310_inband.v rtl/inband_extractor.v | build
	yosys -q -l $@ -p 'synth_xilinx -family xc7 -flatten -abc9 -noiopad -noclkbuf -top x310_inband' \
		-p 'read_verilog -lib -specify -overwrite +/xilinx/cells_sim.v; sta' $^

build/%.passed: sim/%_tb.v rtl/%.v | build
	iverilog -g2012 -Wall -o build/$*.vvp $^
	vvp -n build/$*.vvp
	yosys -q -p 'synth_ice40 -top $*; check -assert' rtl/$*.v
	touch $@

# The Verilator model of the sequencer. The Rust tests send it the driver's bytes.
build/replay: sim/replay.cpp $(RTL) | build
	verilator --cc --exe --build -O3 --x-initial unique -MAKEFLAGS 'OPT_FAST=-O2 OPT_GLOBAL=-O0' \
		--Mdir build/verilator -o ../replay -y rtl rtl/sequencer.v ../../$<

build:
	mkdir -p $@

clean:
	rm -rf build
