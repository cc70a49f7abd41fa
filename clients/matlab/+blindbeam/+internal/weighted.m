function [allocations, shares] = weighted(allocations, beams, shares)
%WEIGHTED Give one slot's allocations their weights W, and their common blocks the next of SHARES.

for i = 1:numel(allocations)
    allocation = allocations(i);
    held = beams.sets([beams.sets.id] == allocation.beams);
    users = {allocation.grants.user_id};
    [~, columns] = ismember(users, held.users);
    layers = [0, allocation.grants.layers];
    if ~isempty(allocation.common)
        layers(1) = allocation.common.layers;
        allocations(i).common.shares = bits_of(users, shares{1}{1});
        shares(1) = [];
    end
    allocations(i).W = held.W(:, [1, 1 + columns], :) .* cat(3, layers >= 1, layers >= 2);
end
end

function bits = bits_of(users, object)
bits = zeros(1, numel(users));
for pair = regexp(object, '"([^"]+)":\s*(\d+)', 'tokens')
    bits(strcmp(users, pair{1}{1})) = str2double(pair{1}{2});
end
end
