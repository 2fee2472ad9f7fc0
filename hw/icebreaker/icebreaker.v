// The sequencer on an iCEBreaker. With EXTERNAL_CLOCK defined, `ref_clk` is the radio's 10 MHz.
// Otherwise it is the board's own 12 MHz.
module icebreaker (
    input  wire        ref_clk,
    input  wire        rx,
    output wire        tx,
    input  wire        trigger,
    output wire [15:0] pins,
    // Red until the clock is locked, and green once the host has set the board up.
    output wire        red_n,
    output wire        green_n
);
    wire clk, locked, driven;
    wire [15:0] levels;

    // The PLL's VCO runs at 16 times `clk`, and `clk` is 5 times 10 MHz or 67/16 times 12 MHz.
`ifdef EXTERNAL_CLOCK
    localparam SHARED = 1'b1;
    // This feedback path has the divider inside the loop, so `clk` takes the same phase at every lock.
    SB_PLL40_CORE #(.FEEDBACK_PATH("DELAY"), .DIVR(4'd0), .DIVF(7'd4), .DIVQ(3'd4), .FILTER_RANGE(3'd1)) pll (
        .REFERENCECLK(ref_clk), .PLLOUTGLOBAL(clk), .LOCK(locked), .RESETB(1'b1), .BYPASS(1'b0)
    );
`else
    localparam SHARED = 1'b0;
    SB_PLL40_PAD #(.DIVR(4'd0), .DIVF(7'd66), .DIVQ(3'd4), .FILTER_RANGE(3'd1)) pll (
        .PACKAGEPIN(ref_clk), .PLLOUTGLOBAL(clk), .LOCK(locked), .RESETB(1'b1), .BYPASS(1'b0)
    );
`endif

    // Losing the lock resets the board and lets the pins float, even if the clock stops.
    reg [15:0] running = 0;
    always @(posedge clk or negedge locked) begin
        if (!locked) running <= 0;
        else running <= {running[14:0], 1'b1};
    end

    sequencer sequencer (
        .clk(clk), .rst(!running[15]), .shared(SHARED),
        .rx(rx), .tx(tx), .trigger(trigger), .pins(levels), .driven(driven)
    );

    wire enabled = driven && running[15];
    // Each pad has a register of its own, so the routing adds no skew between the pins.
    SB_IO #(.PIN_TYPE(6'b1001_01)) pads[15:0] (
        .PACKAGE_PIN(pins), .OUTPUT_CLK(clk), .D_OUT_0(levels), .OUTPUT_ENABLE(enabled)
    );
    assign red_n = running[15];
    assign green_n = !enabled;
endmodule
