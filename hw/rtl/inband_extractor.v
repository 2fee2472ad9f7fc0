// Takes the tap code from the low bits of the radio's transmit samples, and delays it to line up with the RF.
//
// The code of a sample taken at one clock edge is on `code` from `delay` + 2 edges later.
module inband_extractor #(
    parameter DELAY_BITS = 10
) (
    input  wire                  clk,
    input  wire                  rst,
    // The low four bits of I and of Q, ahead of any filter.
    input  wire [           3:0] i_low,
    input  wire [           3:0] q_low,
    input  wire                  valid,
    // The DAC got zeros in place of a sample, so no tap is selected.
    input  wire                  underflow,
    // The code's delay in clocks, in this clock domain. After `delay` changes, no tap is selected for that long.
    input  wire [DELAY_BITS-1:0] delay,
    output reg  [           7:0] code
);
    reg [7:0] history[0:2**DELAY_BITS-1];
    reg [7:0] current, delayed, bypass;
    reg [DELAY_BITS-1:0] write_at, filled, old_delay;
    reg usable;
    wire [DELAY_BITS-1:0] read_at = write_at - delay;

    always @(posedge clk) begin
        history[write_at] <= current;
        delayed <= history[read_at];
        bypass <= current;
    end

    always @(posedge clk) begin
        if (rst || underflow) current <= 0;
        else if (valid) current <= {q_low, i_low};
        write_at <= rst ? 0 : write_at + 1;

        // The delay line's contents are invalid until it has been filled.
        old_delay <= delay;
        if (rst || delay != old_delay) {filled, usable} <= 0;
        else if (filled == delay) usable <= 1;
        else filled <= filled + 1;

        code <= rst || !usable ? 0 : old_delay == 0 ? bypass : delayed;
    end
endmodule
