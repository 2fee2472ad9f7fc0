// In-band tap codes on a USRP X310's front panel. It goes between radio 0's GPIO registers and the
// panel's multiplexer, in the 200 MHz radio clock.
//
// Pins 0 to 7 show the GPIO output register XOR the code in the transmit samples. Outside a burst, and
// through an underflow, the code is 0. The pins then show the register alone, which the host sets to
// the levels that select no tap, or to one tap for a sweep.
//
// The registers are 32 bits wide and the panel has 12 pins, so the spare bits control this module:
//   output bits 21:12   the delay of the codes, in clocks
//   output bit  22      enables the codes; while it is clear the GPIO works as in the stock image
//   input bits  31:24   read as SIGNATURE, by which the host finds this module
//
// The code of a sample taken at one clock edge is on `panel_out` from delay + 3 edges later.
module x310_inband (
    input  wire        clk,
    input  wire        rst,
    // From the radio block, ahead of the front-end correction: I in the upper half, and Q in the lower.
    /* verilator lint_off UNUSEDSIGNAL */
    input  wire [31:0] tx_data,
    input  wire        tx_running,
    // To and from the radio's GPIO registers.
    input  wire [31:0] gpio_out,
    /* verilator lint_on UNUSEDSIGNAL */
    output wire [31:0] gpio_in,
    // To and from the front panel.
    output reg  [11:0] panel_out,
    input  wire [11:0] panel_in
);
    localparam [7:0] SIGNATURE = 8'hd5;

    wire [9:0] delay = gpio_out[21:12];
    wire enabled = gpio_out[22];
    wire [7:0] code;

    inband_extractor #(.DELAY_BITS(10)) extractor (
        .clk(clk), .rst(rst), .i_low(tx_data[19:16]), .q_low(tx_data[3:0]),
        .valid(1'b1), .underflow(!(tx_running && enabled)), .delay(delay), .code(code)
    );

    always @(posedge clk) panel_out <= gpio_out[11:0] ^ {4'd0, code};
    assign gpio_in = {SIGNATURE, 12'd0, panel_in};
endmodule
