// Turns a binary tap code into one line for each tap, with break-before-make switching.
//
// `code` may come from another clock. Two edges after a change is sampled every line goes off, and
// the new one comes on DEAD_CLOCKS later. A code that lasts no longer than that, as when its bits
// arrive apart, selects nothing. So does the code of a tap that another decoder serves.
module tap_decoder #(
    parameter FIRST_TAP   = 0,
    parameter TAPS        = 8,
    // At least 1.
    parameter DEAD_CLOCKS = 2,
    parameter ACTIVE_LOW  = 0
) (
    input  wire            clk,
    input  wire            rst,
    input  wire [     7:0] code,
    output reg  [TAPS-1:0] select
);
    localparam [0:0] OFF = ACTIVE_LOW != 0;

    reg [7:0] sampled, synced, previous;
    // Ones shift in from the bottom while the code stays the same.
    reg [DEAD_CLOCKS-1:0] stayed;
    wire [DEAD_CLOCKS-1:0] steady = rst || synced != previous ? 0 : ~(~stayed << 1);
    integer k;

    always @(posedge clk) begin
        {previous, synced, sampled} <= {synced, sampled, code};
        stayed <= steady;
        for (k = 0; k < TAPS; k = k + 1) select[k] <= OFF ^ (&steady && {24'd0, synced} == FIRST_TAP + k + 1);
    end
endmodule
