function W = weights(answer)
%WEIGHTS The fields common and private of a decoded answer, as antennas x (1 + users) x layers.
%   blindbeam.precoder and blindbeam.slot call this. It also reads the answer of GET /beams/{id}.

common = complex(answer.common.real, answer.common.imag);
own = complex(answer.private.real, answer.private.imag);
% jsondecode gives one layer as a column and two as two rows, and users x layers x antennas for the users.
layers = 1 + ~isvector(common);
antennas = numel(common) / layers;
W = permute([reshape(common, 1, layers, antennas); reshape(own, [], layers, antennas)], [3, 1, 2]);
end
