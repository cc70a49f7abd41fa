function [answers, beams] = slots(url, number, cells, beams, varargin)
%SLOTS Plan one or more slots for several cells. Those of one cluster are planned together.
%   [ANSWERS, BEAMS] = blindbeam.slots(URL, NUMBER, CELLS, BEAMS) plans slot NUMBER. CELLS is a cell array
%   with an entry for each cell: its id, or a struct of cell_id and any fields that blindbeam.slot takes, such
%   as buffers and acks. BEAMS keeps the beam sets from call to call, in the order of CELLS. Start with {}.
%
%   The name-value pair 'count' plans so many slots from NUMBER on. Any other, such as 'snr_db', holds for
%   every cell that does not say otherwise.
%
%   ANSWERS is a cell array in the order of CELLS. Each has cell_id, dropped, unknown_users and slots, which
%   is a struct array with slot and allocations. Those are as in blindbeam.slot, with their weights W.

usual = cell2struct(varargin(2:2:end), varargin(1:2:end), 2);
body = struct('slot', number);
if isfield(usual, 'count')
    body.count = usual.count;
    usual = rmfield(usual, 'count');
end
if isempty(beams)
    beams = cell(size(cells));
end
if ~iscell(cells) || ~iscell(beams) || numel(beams) ~= numel(cells)
    error('blindbeam:slots', 'CELLS must be a cell array, and BEAMS {} or what a call for those cells gave');
end
body.cells = cell(1, numel(cells));
for c = 1:numel(cells)
    fields = usual;
    own = cells{c};
    if ~isstruct(own)
        own = struct('cell_id', char(own));
    end
    for name = fieldnames(own).'
        fields.(name{1}) = own.(name{1});
    end
    body.cells{c} = blindbeam.internal.slot_fields(fields, beams{c});
end
[answer, text] = blindbeam.request(url, 'POST', '/slots', struct(), body);

answers = answer.cells;
if isstruct(answers)
    answers = num2cell(answers);
end
shares = blindbeam.internal.shares(text);
for c = 1:numel(answers)
    [one, held] = blindbeam.internal.take_sets(answers{c}, beams{c});
    for s = 1:numel(one.slots)
        [one.slots(s).allocations, shares] = blindbeam.internal.weighted(one.slots(s).allocations, held, shares);
    end
    held.sets = held.sets(ismember([held.sets.id], one.keep_beams));
    answers{c} = one;
    beams{c} = held;
end
end
