// A queue of 16 383 words in one single-port RAM. Words can be read once their packet is committed.
module schedule_memory (
    input  wire        clk,
    input  wire        clear,
    input  wire [15:0] in,
    input  wire        write,
    // Each packet ends with a pulse on either `commit` or `discard`.
    input  wire        commit,
    input  wire        discard,
    // Whether a word of this packet found no room.
    output reg         overflow,
    output reg  [15:0] out,
    output reg         valid,
    input  wire        take
);
    reg [15:0] memory[0:16383];
    reg [15:0] fetched;
    reg [13:0] write_at, after_write, committed, read_at;
    reg full, some, fetching;
    wire [13:0] address = write ? write_at : read_at;
    wire fetch = !write && !valid && !fetching && some;

    // When the queue is full, `write_at` is the one spare word, so the write does no harm.
    always @(posedge clk) begin
        if (write) memory[address] <= in;
        else fetched <= memory[address];
    end

    always @(posedge clk) begin
        // These flags lag by a clock or two. That is safe: writes are two serial bytes apart, and fetches three clocks.
        after_write <= write_at + 1;
        full <= after_write == read_at;
        some <= read_at != committed;
        if (write && full) overflow <= 1;
        if (write && !full) write_at <= after_write;
        if (commit) committed <= write_at;
        if (discard) {write_at, overflow} <= {committed, 1'b0};

        fetching <= fetch;
        if (fetch) read_at <= read_at + 1;
        if (fetching) {out, valid} <= {fetched, 1'b1};
        else if (take) valid <= 0;

        if (clear) {write_at, committed, read_at, overflow, some, fetching, valid} <= 0;
    end
endmodule
