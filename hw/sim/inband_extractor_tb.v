// Drives random samples, gaps and underflows at several delays, and checks the codes against the input.
module inband_extractor_tb;
    reg clk = 0, rst = 1, valid = 0, underflow = 0;
    reg [3:0] i_low = 0, q_low = 0;
    reg [5:0] delay = 0;
    wire [7:0] code;
    reg [7:0] taken[0:9999];
    integer now = 0;

    inband_extractor #(.DELAY_BITS(6)) extractor (.*);

    task tick;
        {i_low, q_low, valid} = 9'($urandom);
        underflow = $urandom % 16 == 0;
        now = now + 1;
        taken[now] = rst || underflow ? 0 : valid ? {q_low, i_low} : taken[now-1];
        #1 clk = 1;
        #1 clk = 0;
    endtask

    task expect_code(input [7:0] expected);
        if (code !== expected) $fatal(1, "delay %0d, clock %0d: code %h, not %h", delay, now, code, expected);
    endtask

    task run(input integer clocks, input reset);
        delay = 6'(clocks);
        rst = reset;
        tick;
        if (reset) expect_code(0);
        rst = 0;
        repeat (clocks + 1) begin
            tick;
            expect_code(0);
        end
        repeat (300) begin
            tick;
            expect_code(taken[now-clocks-2]);
        end
    endtask

    initial begin
        run(40, 1);
        run(0, 0);
        run(1, 0);
        run(63, 0);
        run(63, 1);
        run(2, 0);
        run(0, 1);
        $finish;
    end
endmodule
