// A first-word-fall-through FIFO: the oldest entry is on `out`, and one entry can be taken in every clock.
module fifo #(
    parameter WIDTH = 18
) (
    input  wire             clk,
    input  wire             clear,
    input  wire [WIDTH-1:0] in,
    input  wire             in_valid,
    // High while under half of the 256 entries are in use. The other half absorbs writes still in the pipeline.
    output reg              room,
    output reg  [WIDTH-1:0] out,
    output reg              valid,
    input  wire             take
);
    (* no_rw_check *) reg [WIDTH-1:0] memory[0:255];
    reg [7:0] write_at, read_at;
    wire read = (!valid || take) && read_at != write_at;

    always @(posedge clk) begin
        if (in_valid) memory[write_at] <= in;
        if (read) out <= memory[read_at];
    end

    always @(posedge clk) begin
        room <= write_at - read_at < 8'd128;
        if (in_valid) write_at <= write_at + 1;
        if (read) read_at <= read_at + 1;
        valid <= read || valid && !take;
        if (clear) {write_at, read_at, valid} <= 0;
    end
endmodule
