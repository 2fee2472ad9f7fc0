// A queue of 32 760 steps in three single-port RAMs. It can output a step in every clock, and is written in
// the clocks with no read. A step is 16 pin levels, a flag to wait for a trigger, and an end-of-frame flag.
module step_buffer (
    input  wire        clk,
    input  wire        clear,
    input  wire [17:0] in,
    input  wire        in_valid,
    output wire        in_ready,
    // Asks to replay the latest frame, from its step that waits for a trigger. `rewind` pulses once it is queued.
    input  wire        again,
    output reg         rewind,
    // A few more steps come out after `room` falls.
    input  wire        room,
    output reg  [17:0] out,
    output reg         valid
);
    reg [14:0] write_at, read_at, frame_at, stored;
    // These flags lag the addresses. `plenty` and `full` have a margin for that; `some` is valid once `settled`.
    reg some, plenty, full;
    reg [1:0] moved;
    reg read;
    wire write = in_valid && in_ready;
    wire settled = !read && !rewind && moved == 0;
    assign in_ready = !read && !full;

    always @(posedge clk) begin
        stored <= write_at - read_at;
        {some, plenty, full} <= {stored != 0, stored[14:3] != 0, &stored[14:3]};
        moved <= {moved[0], read || rewind || write};
        read <= room && (plenty || some && settled);
        rewind <= again && !some && settled;
        if (write) write_at <= write_at + 1;
        if (in_valid && in[16]) frame_at <= write_at;
        if (read || rewind) read_at <= rewind ? frame_at : read_at + 1;
        if (clear) {write_at, read_at, frame_at, stored, some, plenty, full, read, rewind} <= 0;
    end

    // The RAMs have a register on each side. They write by the nibble, so two steps share a word of flags.
    reg [15:0] levels[0:32767];
    reg [7:0] flags[0:16383];
    reg [14:0] address;
    reg [17:0] incoming;
    reg [15:0] fetched_levels;
    /* verilator lint_off UNUSED */
    reg [7:0] fetched_flags;
    /* verilator lint_on UNUSED */
    reg writing, reading, fetched, upper;

    always @(posedge clk) begin
        if (writing) levels[address] <= incoming[15:0];
        else fetched_levels <= levels[address];
        if (writing && address[14]) flags[address[13:0]][7:4] <= {2'd0, incoming[17:16]};
        if (writing && !address[14]) flags[address[13:0]][3:0] <= {2'd0, incoming[17:16]};
        if (!writing) fetched_flags <= flags[address[13:0]];
    end

    always @(posedge clk) begin
        {address, incoming, writing} <= {read ? read_at : write_at, in, write};
        upper <= address[14];
        out <= {upper ? fetched_flags[5:4] : fetched_flags[1:0], fetched_levels};
        {valid, fetched, reading} <= clear ? 3'd0 : {fetched, reading, read};
    end
endmodule
