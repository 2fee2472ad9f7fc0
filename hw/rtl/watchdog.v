// A watchdog that expires `limit` times 32 768 clocks after it was last fed.
module watchdog (
    input  wire        clk,
    input  wire        rst,
    input  wire [15:0] limit,
    input  wire        feed,
    output wire        silent,
    // Pulses when the watchdog expires.
    output wire        ran_out
);
    reg [14:0] clocks;
    reg [16:0] remaining;
    reg tick, was_silent;
    assign silent = remaining[16];
    assign ran_out = silent && !was_silent;

    always @(posedge clk) begin
        was_silent <= silent;
        clocks <= feed ? 0 : clocks + 1;
        tick <= feed || &clocks;
        if (rst) remaining <= 17'h1ffff;
        else if (feed) remaining <= {1'b0, limit};
        else if (tick && !silent) remaining <= remaining - 1;
    end
endmodule
